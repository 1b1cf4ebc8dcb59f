"""Tone curves, and the tuners that choose them."""

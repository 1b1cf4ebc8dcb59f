"""Faster code for some formulas. Only `ops/backend.py` loads it, and the library works without it."""

"""Tone curves and damage, for `enhtorch distort`, for training and for tests."""

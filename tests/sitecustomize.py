"""This runs at the start of pytest, and of each Python that a test starts. It saves each a few seconds."""

import atexit
import gc

# Torch and Lightning hold a million objects, which the garbage collector would search again and again.
gc.set_threshold(100_000, 50, 100)
atexit.register(gc.freeze)

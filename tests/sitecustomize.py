"""Python runs this at the start of each process that a test starts. It saves each of them a second or two."""

import atexit
import gc

# Torch and Lightning hold a million objects, which the garbage collector would search again and again.
gc.set_threshold(100_000, 50, 100)
atexit.register(gc.freeze)

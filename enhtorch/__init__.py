"""Quality scores for enhanced images, batched and differentiable.

`__init__.pyi` lists the public names. They load on first use, so importing enhtorch does not import torch.
"""

import sys

import lazy_loader

from enhtorch.moved import MovedModules

# It must come before the usual finder, which would load a second copy of a moved package's modules.
sys.meta_path.insert(0, MovedModules())

__getattr__, __dir__, _names = lazy_loader.attach_stub(__name__, __file__)
_SUBMODULES = ("evaluation", "features", "functional", "heads", "study")
# MeanScore needs an extra, and `import *` must work without it.
__all__ = [name for name in _names if name not in (*_SUBMODULES, "MeanScore", "__version__")]

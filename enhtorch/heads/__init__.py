"""Regressors from features to a score, and their files."""

from enhtorch.heads.base import Head
from enhtorch.heads.kernel import KernelHead
from enhtorch.heads.libsvm import import_libsvm
from enhtorch.heads.mlp import MLPHead
from enhtorch.heads.weights import Weights

__all__ = ["Head", "KernelHead", "MLPHead", "Weights", "import_libsvm"]

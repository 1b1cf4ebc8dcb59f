"""Least squares in float32, with one small problem for each image.

A problem has K terms, each with a value at P pixels. Nothing here is a matrix product or a call to a solver.
So TF32 and autocast cannot change a result, nothing waits for the device, and every device can run it.
"""

import torch
from torch import Tensor

from enhtorch.ops.constants import vector
from enhtorch.ops.modes import is_transformed
from enhtorch.ops.numeric import joined

_CPU_PRODUCTS = 2**18  # This many products stay in a CPU's cache.
_DEVICE_PRODUCTS = 2**26  # A GPU takes more at once, which is 256 MB.
_LEAST_PIVOT = 1e-12  # It keeps the result finite where rounding has made a matrix singular.


def inner_products(first: Tensor, second: Tensor) -> Tensor:
    """Return the sum over pixels of each product of (N, J, P) and (N, K, P) values, as (N, J, K)."""
    parts = _in_parts(first, second)
    return joined([(part[:, :, None] * second[:, None]).sum(3) for part in parts], 1)


def combinations(coefficients: Tensor, terms: Tensor) -> Tensor:
    """Return J weighted sums of (N, K, P) terms, for (N, J, K) coefficients, as (N, J, P)."""
    return joined([(part[..., None] * terms[:, None]).sum(2) for part in _in_parts(coefficients, terms)], 1)


def whitening(gram: Tensor, ridge: tuple[float, ...]) -> Tensor:
    """Return the (N, K, K) coefficients of the combinations of the terms that are orthonormal.

    That is the inverse of the Cholesky factor of `gram + diag(ridge)`, by Gaussian elimination.

    Args:
        gram: the terms' inner products with each other.
        ridge: for each term, the cost of its squared coefficient. It settles what the pixels leave open.
    """
    count = len(ridge)
    identity = vector(tuple(tuple(float(j == k) for j in range(count)) for k in range(count)), gram.device)
    left = torch.cat([gram.addcmul(identity, vector(ridge, gram.device)), identity.expand_as(gram)], 2)
    rows = []
    for k in range(count):
        row = left[:, :1] * left[:, :1, k : k + 1].clamp_min(_LEAST_PIVOT).rsqrt()
        left = left[:, 1:].addcmul(row[..., k + 1 : count].mT, row, value=-1)
        rows.append(row[..., count:])
    return torch.cat(rows, 1)


def _in_parts(rows: Tensor, terms: Tensor) -> tuple[Tensor, ...]:
    """Split the rows, so that the products of a part with all the terms take little memory."""
    if is_transformed():  # A traced graph may serve other sizes, and a compiler fuses the products anyway.
        return (rows,)
    size = max(1, (_CPU_PRODUCTS if terms.is_cpu else _DEVICE_PRODUCTS) // max(1, terms.numel()))
    return rows.split(size, 1) if size < rows.shape[1] else (rows,)

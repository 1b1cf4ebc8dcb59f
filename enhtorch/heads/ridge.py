"""Ridge regression on more rows than fit in memory, from second moments that are summed chunk by chunk."""

from collections.abc import Callable
from typing import Protocol

import torch
from torch import Tensor
from torch.nn import functional as F

_CHUNK = 2048  # This many rows are in memory at a time.


class Matrix(Protocol):
    """A tensor, or anything else that gives one for some of its rows."""

    def __len__(self) -> int: ...

    def __getitem__(self, rows: Tensor) -> Tensor: ...


def ridge_regression(
    table_of: Callable[[Tensor], Tensor],
    weights: Tensor,
    ridge: float,
    groups: Tensor | None = None,
    group_discount: float = 0.0,
) -> tuple[Tensor, float]:
    """Return the slopes and the intercept that minimise the mean squared error + ridge · |slopes|².

    Args:
        table_of: it takes the numbers of some rows, and gives their inputs with the target as a last column.
        weights: the weight of each row.
        groups: an integer for each row.
        group_discount: the share that is forgiven of an error that a whole group has in common.
    """
    if groups is None or not group_discount:
        groups = torch.zeros(len(weights), dtype=torch.bool, device="cpu")
    total = between = last_sum = torch.zeros((), dtype=torch.float64, device="cpu")
    last_group = groups[:0]
    for rows in groups.argsort(stable=True).split(_CHUNK):
        table = F.pad(table_of(rows).double(), (0, 1), value=1)  # The ones give the sums of the weights.
        weighted = table * weights[rows, None]
        total = total + weighted.T @ table
        # A group may go on in the next chunk, so the last one's sum is carried over.
        found, index = torch.cat([last_group, groups[rows]]).unique_consecutive(return_inverse=True)
        sums = table.new_zeros(len(found), table.shape[1]).index_add_(0, index[len(last_group) :], weighted)
        sums[0] += last_sum
        between, last_sum, last_group = between + _of_means(sums[:-1]), sums[-1], found[-1:]
    between, overall = between + _of_means(last_sum[None]), _of_means(total[-1:])
    moments = ((total - overall - group_discount * (between - overall)) / total[-1, -1])[:-1, :-1]
    moments.diagonal().add_(ridge)
    slopes, means = torch.linalg.solve(moments[:-1, :-1], moments[:-1, -1]), total[-1] / total[-1, -1]
    return slopes, float(means[-2] - means[:-2] @ slopes)


def _of_means(sums: Tensor) -> Tensor:
    """Return the second moments that the groups would have if each row were its group's mean."""
    return (sums / sums[:, -1:].clamp_min(1e-30)).T @ sums

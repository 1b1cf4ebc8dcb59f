"""The kernel head: the form of the paper's support vector regressor."""

from typing import Self

import torch
from torch import Tensor, nn

from enhtorch.heads.base import Head
from enhtorch.heads.ridge import Matrix, ridge_regression
from enhtorch.ops.modes import is_transformed
from enhtorch.ops.numeric import joined


class KernelHead(Head):
    """`bias + Σ coefficient · exp(-γ |x - centre|²)`, from (N, features) to (N,).

    This is the form of the regressor in equation 14 of [Gu et al., 2018](https://arxiv.org/abs/1904.08632).

    Examples:
        >>> head, features = enhtorch.heads.KernelHead(2, centres=20, gamma=1.0), torch.rand(20, 2)
        >>> head.place_centres(features)
        >>> head.solve(features, features.sum(1), ridge=1e-8)
        >>> torch.allclose(head(features), features.sum(1), atol=0.02)
        True
    """

    kind = "kernel"
    centres: Tensor
    gamma: Tensor

    def __init__(self, features: int, centres: int, gamma: float = 0.05) -> None:
        super().__init__(features)
        self.register_buffer("centres", torch.zeros(centres, features))
        self.register_buffer("gamma", torch.tensor(gamma, dtype=torch.float32))
        self.coefficients = nn.Parameter(torch.zeros(centres))
        self.bias = nn.Parameter(torch.zeros(()))

    @classmethod
    def shaped_like(cls, state: dict[str, Tensor]) -> Self:
        return cls(len(state["low"]), len(state["centres"]))

    def forward(self, features: Tensor) -> Tensor:
        # On a CPU, a chunk has so few values that it stays in the cache.
        at_once = 2**19 if features.is_cpu else 2**24
        rows = max(1, at_once // self.centres.numel())
        parts = (features,) if is_transformed() or len(features) <= rows else features.split(rows)
        return joined([(self._similarities(part) * self.coefficients).sum(1) for part in parts]) + self.bias

    def _similarities(self, features: Tensor) -> Tensor:
        # This takes differences, since TF32 and autocast would round a matrix product.
        return (-self.gamma * (self.scale(features)[:, None] - self.centres).square().sum(2)).exp()

    @torch.no_grad()
    def rescale_output(self, factor: float, offset: float) -> None:
        self.coefficients.mul_(factor)
        self.bias.mul_(factor).add_(offset)

    @torch.no_grad()
    def solve(
        self,
        features: Matrix,
        labels: Tensor,
        ridge: float,
        weights: Tensor | None = None,
        scenes: Tensor | None = None,
        scene_discount: float = 0.0,
    ) -> None:
        """Add the correction that minimises the mean squared error + ridge · |correction|².

        From zero coefficients this is ridge regression. From trained ones it fine-tunes. The features are
        read a chunk at a time, so memory does not grow with them.

        Args:
            weights: the weight of each sample.
            scenes: an integer for each sample.
            scene_discount: the share that is forgiven of an error that a whole scene has in common.
                The fit then learns more from how versions of one scene differ, and less from content.
        """
        centres, coefficients = self.centres.cpu().double(), self.coefficients.cpu().double()
        errors = labels.cpu() - float(self.bias)

        def table_of(rows: Tensor) -> Tensor:
            scaled = self.scale(features[rows].to(self.centres.device)).cpu().double()
            design = torch.cdist(scaled, centres).square_().mul_(-float(self.gamma)).exp_()
            return torch.cat([design, (errors[rows] - design @ coefficients)[:, None]], 1)

        weights = torch.ones_like(errors) if weights is None else weights.cpu()
        groups = None if scenes is None else scenes.cpu()
        correction, offset = ridge_regression(table_of, weights, ridge, groups, scene_discount)
        self.coefficients.add_(correction.to(self.coefficients))
        self.bias.add_(offset)

    def place_centres(self, features: Tensor, seed: int = 0) -> None:
        """Put the centres at the k-means of the scaled features, or on the samples if those are few."""
        scaled = self.scale(features).cpu().unique(dim=0)
        if len(scaled) > len(self.centres):
            from sklearn.cluster import KMeans

            clusters = KMeans(len(self.centres), n_init=1, max_iter=50, random_state=seed).fit(scaled.numpy())
            scaled = torch.from_numpy(clusters.cluster_centers_)
        self.centres = scaled.to(self.centres)
        self.coefficients.data = self.coefficients.new_zeros(len(scaled))

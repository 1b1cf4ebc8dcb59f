"""The kernel head: the form of the paper's support vector regressor."""

from typing import Self

import torch
from torch import Tensor, nn

from enhtorch.heads.base import Head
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
        at_once = 2**19 if features.is_cpu else 2**24  # Values: a CPU wants them to stay in its cache.
        rows = max(1, at_once // self.centres.numel())
        parts = (features,) if is_transformed() or len(features) <= rows else features.split(rows)
        return joined([(self._similarities(part) * self.coefficients).sum(1) for part in parts]) + self.bias

    def _similarities(self, features: Tensor) -> Tensor:
        # Differences, not a matrix product, which TF32 and autocast would round.
        return (-self.gamma * (self.scale(features)[:, None] - self.centres).square().sum(2)).exp()

    @torch.no_grad()
    def rescale_output(self, factor: float, offset: float) -> None:
        self.coefficients.mul_(factor)
        self.bias.mul_(factor).add_(offset)

    @torch.no_grad()
    def solve(
        self,
        features: Tensor,
        labels: Tensor,
        ridge: float,
        weights: Tensor | None = None,
        scenes: Tensor | None = None,
        scene_discount: float = 0.0,
    ) -> None:
        """Add the correction that minimises the mean squared error + ridge · |correction|².

        From zero coefficients this is ridge regression. From trained ones it fine-tunes.

        Args:
            weights: of the samples.
            scenes: an integer for each sample.
            scene_discount: the share that is forgiven of an error that a whole scene has in common.
                The fit then learns more from how versions of one scene differ, and less from content.
        """
        scaled, centres = self.scale(features).cpu().double(), self.centres.cpu().double()
        design = torch.cdist(scaled, centres).square_().mul_(-float(self.gamma)).exp_()
        errors = (labels - self.bias).cpu().double() - design @ self.coefficients.cpu().double()
        shares = torch.ones_like(errors) if weights is None else weights.cpu().double()
        shares = (shares / shares.sum())[:, None]

        # The second moments of (design, error) about their mean hold both sides of the normal equations.
        table = torch.cat([design, errors[:, None]], 1)
        mean = (shares * table).sum(0)
        weighted = shares * table.sub_(mean)
        moments = weighted.T @ table
        if scenes is not None and scene_discount:
            index = scenes.cpu().unique(return_inverse=True)[1]
            sums, totals = (
                t.new_zeros(len(index.unique()), t.shape[1]).index_add(0, index, t)
                for t in (weighted, shares)
            )
            moments -= scene_discount * (sums / totals.clamp_min(1e-30)).T @ sums
        correction = torch.linalg.solve(
            moments[:-1, :-1] + ridge * torch.eye(len(centres), device="cpu", dtype=torch.float32),
            moments[:-1, -1],
        )
        self.coefficients.add_(correction.to(self.coefficients))
        self.bias.add_(float(mean[-1] - mean[:-1] @ correction))

    def place_centres(self, features: Tensor, seed: int = 0) -> None:
        """Put the centres at the k-means of the scaled features, or on the samples if those are few."""
        scaled = self.scale(features).cpu().unique(dim=0)
        if len(scaled) > len(self.centres):
            from sklearn.cluster import KMeans

            clusters = KMeans(len(self.centres), n_init=1, max_iter=50, random_state=seed).fit(scaled.numpy())
            scaled = torch.from_numpy(clusters.cluster_centers_)
        self.centres = scaled.to(self.centres)
        self.coefficients.data = self.coefficients.new_zeros(len(scaled))

"""Random numbers for a batch in which each sample has a seed of its own."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from enhtorch.features.working_size import WORKING_SIDE


class Draws:
    """A sample's numbers depend on its seed alone, and not on its batch. Each draw is (N, C, 1, 1).

    Attributes:
        known: what was done to each sample, by name: (N,). Labels are made from it.
        pixel: how many of the batch's pixels make one at BIQMEPlus's working size.
    """

    def __init__(self, seeds: Sequence[Sequence[int]], like: Tensor) -> None:
        self.randoms = [np.random.default_rng(seed) for seed in seeds]
        self.device, self.size = like.device, tuple(like.shape[2:])
        self.pixel = max(1.0, min(self.size) / WORKING_SIDE)
        self.known: dict[str, Tensor] = {}

    def note(self, name: str, values: Tensor | float = 1.0) -> None:
        """Record what was done to each sample. Of two values under one name, the greater is kept."""
        values = torch.as_tensor(values, dtype=torch.float32, device=self.device).flatten()
        self.known[name] = torch.maximum(self.known.get(name, values), values).expand(len(self.randoms))

    def uniform(self, low: float = 0.0, high: float = 1.0, channels: int = 1) -> Tensor:
        values = np.stack([random.uniform(low, high, (channels, 1, 1)) for random in self.randoms])
        return torch.from_numpy(values).to(self.device, torch.float32)

    def ratio(self, low: float, high: float, channels: int = 1) -> Tensor:
        """Draw numbers whose logarithm is uniform."""
        return self.uniform(math.log(low), math.log(high), channels).exp()

    def chance(self, probability: float) -> Tensor:
        return self.uniform() < probability

    def noise(self, channels: int, size: tuple[int, ...] | None = None) -> Tensor:
        """Draw white Gaussian noise on the device, as (N, channels, H, W)."""
        shape, fields = (channels, *(size or self.size)), []
        for random in self.randoms:
            generator = torch.Generator(self.device).manual_seed(int(random.integers(2**62)))
            fields.append(torch.randn(shape, generator=generator, device=self.device, dtype=torch.float32))
        return torch.stack(fields)

    def clouds(self, cells: int, channels: int = 1) -> Tensor:
        """Draw smooth noise, with about this many bumps along a side."""
        return F.interpolate(
            self.noise(channels, (cells, cells)), self.size, mode="bicubic", align_corners=True
        )

"""Random training samples from a source photo. All ranges here are this project's."""

import math
import zlib
from collections.abc import Callable, Iterator

import numpy as np
import torch
from numpy.random import Generator
from torch import Tensor

from enhtorch.distortions import edits as d
from enhtorch.distortions import transfer
from enhtorch.features.sets import feature_set
from enhtorch.metrics.pcqi import CPCQI
from enhtorch.ops.rounding import to_bytes
from enhtorch.training.recipes import Recipe, Sample, reduced

# Raise this with any change to the samples or their measurement: it invalidates feature caches.
VERSION = 1


def _between(low: float, high: float, position: float) -> float:
    """Interpolate from `low` to `high` in equal ratios."""
    return float(low * (high / low) ** position)


def _arc_centre(random: Generator) -> float:
    return 60 - _between(30, 500, random.random())


CURVES: dict[str, Callable[[Tensor, Generator], Tensor]] = {
    "original": lambda x, r: x,
    "mean_shift": lambda x, r: d.tone(x, transfer.mean_shift, r.uniform(-130, 130)),
    "small_shift": lambda x, r: d.tone(x, transfer.mean_shift, r.uniform(-45, 45)),
    "gamma": lambda x, r: d.tone(x, transfer.gamma, _between(1 / 5, 5, r.random())),
    "arc_darken": lambda x, r: d.tone(x, transfer.arc_darken, _arc_centre(r)),
    "arc_brighten": lambda x, r: d.tone(x, transfer.arc_brighten, _arc_centre(r)),
    "cubic": lambda x, r: d.tone(x, transfer.cubic, r.uniform(8, 20)),
    "logistic": lambda x, r: d.tone(x, transfer.logistic, r.uniform(2, 22)),
    "compound": lambda x, r: d.tone(x, transfer.compound, r.uniform(-10, 40), r.uniform(5, 22)),
    "contrast": lambda x, r: d.contrast(x, _between(0.4, 1.7, r.random())),
    "exposure": lambda x, r: d.expose(x, _between(0.1, 1.5, r.random() ** 0.6), r.uniform(0.7, 2.2)),
    "equalise": lambda x, r: d.equalise(x, r.uniform(0.2, 1)),
}


def _garbage(image: Tensor, random: Generator) -> Tensor:
    """Make what is no photograph: a flat colour, static, a grating or tiles, in grey or in colour."""
    height, width = image.shape[1:]
    channels, style = random.choice([1, 3]), random.integers(4)
    y, x = np.ogrid[:height, :width]
    if style == 0:
        pattern = np.full((channels, height, width), random.uniform(-0.3, 1.3, (channels, 1, 1)))
    elif style == 1:
        pattern = 0.5 + _between(0.05, 3, random.random()) * random.standard_normal((channels, height, width))
    elif style == 2:
        pace = _between(0.08, 2, random.random()) * random.uniform(0.7, 1.3, (channels, 1, 1))
        angle = random.uniform(0, math.pi) + random.normal(0, 0.2, (channels, 1, 1))
        pattern = 0.5 + random.uniform(0.3, 0.9) * np.sin(pace * (x * np.cos(angle) + y * np.sin(angle)))
    else:
        side = round(_between(2, 32, random.random()))
        dark, light = random.uniform(-0.3, 0.3, (channels, 1, 1)), random.uniform(0.7, 1.3, (channels, 1, 1))
        pattern = np.where((x // side + y // side) % 2, dark, light)
    return to_bytes(torch.from_numpy(pattern).float()).expand(3, -1, -1).contiguous()


# Each takes the image, a severity from 0 (just visible) to 1, and random numbers.
DAMAGES: dict[str, Callable[[Tensor, float, Generator], Tensor]] = {
    "grey_noise": lambda x, s, r: d.add_noise(x, _between(4, 40, s), r, grey=True),
    "colour_noise": lambda x, s, r: d.add_noise(x, _between(6, 50, s), r),
    "blur": lambda x, s, r: d.blur(x, _between(0.8, 4, s)),
    "halo": lambda x, s, r: d.sharpen(x, _between(2, 10, r.random()), _between(1.5, 6, s)),
    "oversaturation": lambda x, s, r: d.saturate(x, _between(2, 6, s)),
    "crushed": lambda x, s, r: d.tone(x, transfer.contrast, _between(2.5, 12, s), r.uniform(90, 150)),
    "cast": lambda x, s, r: d.cast(x, r.uniform(0, 360), _between(0.2, 0.8, s)),
    "banding": lambda x, s, r: d.band(x, round(_between(16, 4, s))),
    "jpeg": lambda x, s, r: d.jpeg(x, round(_between(20, 3, s))),
    "garbage": lambda x, s, r: _garbage(x, r),
}
KINDS = (*CURVES, *DAMAGES)


def synthesise(source: Tensor, kind: str, random: Generator) -> tuple[Tensor, float]:
    """Return a random sample of this kind, and the severity of its damage (0 for a curve)."""
    if kind in CURVES:
        return CURVES[kind](source, random), 0.0
    if random.random() < 0.5:  # Damage must count under any tone, not only in untouched photos.
        source = CURVES[random.choice(["small_shift", "compound", "contrast"])](source, random)
    severity = random.random()
    return DAMAGES[kind](source, severity, random), severity


class SyntheticRecipe(Recipe):
    """A row is the features. After BIQME's come C-PCQI and the severity, which the labels need."""

    def __init__(self, features: str, samples: dict[str, int], seed: int, max_side: int) -> None:
        self.seed, self.max_side, self.has_labels = seed, max_side, features == "biqme"
        measured, self.teacher = feature_set(features, validate=False), CPCQI(validate=False)
        settings = {"samples": VERSION, "seed": seed, "max_side": max_side}
        teaching = {"zeta": self.teacher.zeta, "phi": self.teacher.phi, "features": measured.names}
        super().__init__({**settings, **teaching}, measured)
        self.selection = [f"{kind}/{i}" for kind, count in samples.items() for i in range(count)]
        self.count = len(self.selection)

    def names(self, digest: str) -> list[str]:
        """Return the samples' names. The original comes first, whether or not it is a sample too."""
        return ["original/0", *self.selection]

    def samples(self, photo: Tensor, digest: str, names: list[str]) -> Iterator[Sample]:
        photo = reduced(photo, self.max_side)
        for name in names:
            random = np.random.default_rng([self.seed, int(digest, 16), zlib.crc32(name.encode())])
            image, severity = synthesise(photo, name.partition("/")[0], random)
            facts = [float(self.teacher(image[None], photo[None])), severity] if self.has_labels else []
            yield Sample(image, torch.tensor(facts))

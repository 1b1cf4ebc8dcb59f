"""The distortions of published test sets and of real life, for `enhtorch distort`."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from torch import Tensor

from enhtorch.distortions import edits as d
from enhtorch.distortions import transfer


class Version(NamedTuple):
    distortion: str
    parameters: str
    image: Tensor


_CCID2014 = (
    (transfer.mean_shift, "d={}", [(sign * step,) for sign in (-1, 1) for step in range(20, 121, 20)]),
    (transfer.gamma, "n={:.3g}", [(n,) for n in (1 / 5, 1 / 3, 1 / 2, 1 / 1.5, 1.5, 2, 3, 5)]),
    (transfer.arc_darken, "c={}", [(c,) for c in (-375, -125, -25, 25)]),
    (transfer.arc_brighten, "c={}", [(c,) for c in (-270, -120, -20, 30)]),
    (transfer.cubic, "{} to 25", [(x,) for x in (15, 12, 10, 9)]),
    (transfer.logistic, "25 to {}", [(y,) for y in (12, 8, 6, 3)]),
    (transfer.compound, "d={}, 25 to {}", [(shift, y) for shift in (10, 20, 30) for y in (20, 16, 12, 8)]),
)


def ccid2014(image: Tensor, random: np.random.Generator) -> Iterator[Version]:
    """Return the original and the 48 transfer curves of CCID2014."""
    yield Version("identity", "", image)
    for curve, label, settings in _CCID2014:
        for parameters in settings:
            yield Version(curve.__name__, label.format(*parameters), d.tone(image, curve, *parameters))


def htid(image: Tensor, random: np.random.Generator) -> Iterator[Version]:
    """Return the synthetic distortions of HTID's Table 1.

    It prints no strengths, so these are this project's.

    Classical methods stand in for its network: non-local means for denoising, and a sharpened
    enlargement for super-resolution. Light Gaussian noise stands in for the camera's own.
    """
    slightly_noisy = d.add_noise(image, 2, random)
    yield Version("identity", "", image)
    yield Version("slight_noise", "sigma=2", slightly_noisy)
    yield from (Version("contrast", f"k={k}", d.contrast(image, k)) for k in (1.2, 1.5))
    yield from (Version("brightness", f"gain={gain}", d.expose(image, gain, 1)) for gain in (0.6, 1.4))
    yield from (Version("saturation", f"k={k}", d.saturate(image, k)) for k in (0.4, 1.4, 2))
    yield from (Version("hue", f"degrees={turn}", d.rotate_hue(image, turn)) for turn in (-40, -15, 15, 40))
    yield from (
        Version("sharpening", f"amount={amount}", d.sharpen(image, 1.5, amount)) for amount in (0.7, 2)
    )
    yield Version("sharpening", "amount=2, slight noise", d.sharpen(slightly_noisy, 1.5, 2))
    noisy = {sigma: d.add_noise(image, sigma, random) for sigma in (4, 7, 12, 20, 35)}
    yield from (Version("noise", f"sigma={sigma}", version) for sigma, version in noisy.items())
    yield from (Version("denoising", f"sigma={sigma}", d.denoise(noisy[sigma], sigma)) for sigma in (12, 20))
    enlarged, blurred = d.reduce_and_enlarge(image, 4), d.blur(image, 1.5)
    yield Version("enlargement", "x4, sharpened", d.sharpen(enlarged, 2, 1))
    yield Version("enlargement", "x4, bicubic", enlarged)
    yield Version("blur", "sigma=1.5", blurred)
    yield Version("blur_and_noise", "sigma=1.5, noise=3", d.add_noise(blurred, 3, random))
    yield from (Version("jpeg", f"quality={quality}", d.jpeg(image, quality)) for quality in (30, 15, 7))


def real(image: Tensor, random: np.random.Generator) -> Iterator[Version]:
    """Make two random samples of each kind of capture and enhancer that BIQMEPlus learns from."""
    from enhtorch.distortions.simulation.kinds import CONDITIONS, simulate  # It needs the train extra.

    yield Version("identity", "", image)
    seed = (int(random.integers(2**62)),)
    for kind in CONDITIONS:
        for number in (1, 2):
            yield Version(kind, f"sample {number}", simulate(image, kind, seed, [number])[0][0])


PRESETS = {"ccid2014": ccid2014, "htid": htid, "real": real}

"""AutoEnhance's stages as functions. Their methods are ours.

Each maps (N, C, H, W) images, uint8 or float in [0, 1], to floats that are not rounded. A setting is a
number or (N,). Gradients reach the images and the settings.
"""

from torch import Tensor

from enhtorch.enhance import curves
from enhtorch.enhance.auto import adjustments
from enhtorch.ops import denoise as noise
from enhtorch.ops.checks import check_images
from enhtorch.ops.rounding import clip, to_clipped_unit


def _prepared(image: Tensor, validate: bool, **settings: float | Tensor) -> tuple[Tensor, ...]:
    check_images(image, values=validate, min_side=1)
    unit = to_clipped_unit(image)
    return unit, *(curves.per_image(value, name, unit)[:, 0] for name, value in settings.items())


def noise_level(image: Tensor, *, validate: bool = True) -> Tensor:
    """Return the (N,) deviation of each image's noise, on 0..1: the finest detail of its calmer blocks.

    Examples:
        >>> noisy = 0.5 + 0.02 * torch.randn(1, 3, 128, 128)
        >>> round(float(enhtorch.functional.noise_level(noisy)), 2)
        0.02
    """
    return noise.measure_noise(*_prepared(image, validate))


def denoise(image: Tensor, sigma: float | Tensor | None = None, *, validate: bool = True) -> Tensor:
    """Remove noise of deviation `sigma`, or of the measured `noise_level` if None.

    In four octaves of brightness and colour, detail is scaled by `1 / (1 + (k sigma² / local power)²)`.
    That result then guides a Wiener filter of the brightness, on the cosine transforms of 8x8 blocks.

    Examples:
        >>> noisy = 0.5 + 0.02 * torch.randn(1, 3, 128, 128)
        >>> bool(enhtorch.functional.denoise(noisy).std() < 0.007)
        True
    """
    unit, given = _prepared(image, validate, sigma=0.0 if sigma is None else sigma)
    cleaned = noise.remove_noise(unit, noise.measure_noise(unit) if sigma is None else given)
    return curves.restore(clip(cleaned, 0, 1), image)


def white_balance(image: Tensor, strength: float | Tensor = 1.0, *, validate: bool = True) -> Tensor:
    """Remove a colour cast, by scaling each channel.

    A channel's 4-norm estimates the light in it. Its factor is `(mean / norm)^strength`, where `mean` is the
    geometric mean of the three norms.

    Examples:
        >>> tinted = torch.tensor([0.4, 0.5, 0.625]).view(1, 3, 1, 1)
        >>> enhtorch.functional.white_balance(tinted).flatten()
        tensor([0.5000, 0.5000, 0.5000])
    """
    unit, strength = _prepared(image, validate, strength=strength)
    return curves.restore(clip(unit * adjustments.white_gains(unit, strength)[..., None, None], 0, 1), image)


def levels(
    image: Tensor,
    black: float | Tensor = 0.0,
    gamma: float | Tensor = 1.0,
    gain: float | Tensor = 1.0,
    *,
    validate: bool = True,
) -> Tensor:
    """Set the black point, the gamma and the gain.

    The curve is `gain · ((x - black) / (1 - black))^gamma`, but with a finite slope at black and a shoulder
    at white.

    Examples:
        >>> enhtorch.functional.levels(torch.full((1, 1, 1, 1), 0.28), black=0.2, gain=2).flatten()
        tensor([0.2000])
    """
    unit, *settings = _prepared(image, validate, black=black, gamma=gamma, gain=gain)
    return curves.restore(adjustments.apply_levels(unit, *settings), image)


def lift_shadows(image: Tensor, amount: float | Tensor = 1.0, *, validate: bool = True) -> Tensor:
    """Multiply dark regions by up to `1 + amount`, and leave bright ones. A guided filter finds their edges.

    Examples:
        >>> enhtorch.functional.lift_shadows(torch.rand(2, 3, 64, 64), 2).shape
        torch.Size([2, 3, 64, 64])
    """
    unit, amount = _prepared(image, validate, amount=amount)
    return curves.restore(adjustments.lighten(unit, adjustments.shadows_of(unit), amount), image)

"""PSNR and SSIM, in the protocols that papers use."""

import warnings
from typing import Literal, get_args

import torch
from torch import Tensor

from enhtorch.errors import InputError, ScoringError
from enhtorch.metrics.base import FullReferenceMetric
from enhtorch.ops import colour
from enhtorch.ops.filters import Filter, gaussian, local_moments
from enhtorch.ops.modes import has_values
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.rounding import clip, to_levels, to_unit

Channel = Literal["rgb", "y"]
_WINDOW = gaussian(11, 1.5)
_C1 = (0.01 * 255) ** 2  # The paper's stabiliser of the luminance term.
_C2 = (0.03 * 255) ** 2  # The paper's stabiliser of the contrast and structure term.
_LEAST_ERROR = 1e-10  # A lower mean squared error counts as this, which is 100 dB.
_SMALL_ERROR = 4  # Rounding adds about a sixth of a squared level, so it hardly changes a larger error.
_NOTABLE_DB = 0.5  # A warning is given if rounding moves the PSNR by more than this.


def ssim_map(a: Tensor, b: Tensor, window: Filter) -> Tensor:
    """Return the product of Wang et al.'s luminance, contrast and structure, for levels on 0..255."""
    mean_a, mean_b, variance_a, variance_b, covariance = local_moments(a - 128, b - 128, window)
    mean_a, mean_b = mean_a + 128, mean_b + 128
    luminance = (2 * mean_a * mean_b + _C1) / (mean_a.square() + mean_b.square() + _C1)
    return luminance * ((2 * covariance + _C2) / (variance_a + variance_b + _C2))


def _is_lost_in_rounding(image: Tensor, truth: Tensor) -> bool:
    """Say whether rounding to 8 bits changes the error of some image by much."""
    if image.dtype == truth.dtype == torch.uint8:
        return False
    exact = (to_unit(image) - to_unit(truth)).square_().mean((1, 2, 3)) * 255**2
    is_small = (exact > _LEAST_ERROR * 255**2) & (exact < _SMALL_ERROR)
    if not is_small.any():
        return False
    rounded = (to_levels(image) - to_levels(truth)).square_().mean((1, 2, 3))
    return bool((is_small & ((10 * (rounded / exact).log10()).abs() > _NOTABLE_DB)).any())


class _Fidelity(FullReferenceMetric):
    def __init__(
        self,
        channel: Channel = "rgb",
        crop_border: int = 0,
        match_mean: bool = False,
        *,
        validate: bool = True,
    ) -> None:
        super().__init__(validate=validate)
        if channel not in get_args(Channel):
            raise InputError(f"channel must be 'rgb' or 'y', not {channel!r}")
        if not isinstance(crop_border, int) or crop_border < 0:
            raise InputError(f"crop_border must be a whole number of at least 0, not {crop_border}")
        self.channel, self.crop_border, self.match_mean = channel, crop_border, match_mean
        cropped = [f"border of {crop_border} cropped"] * bool(crop_border)
        self.protocol = ", ".join([channel.upper(), *cropped, *["mean matched to the truth"] * match_mean])

    def forward(self, image: Tensor, reference: Tensor) -> Tensor:
        scores = super().forward(image, reference)
        if self.validate and has_values(image) and _is_lost_in_rounding(image.detach(), reference.detach()):
            warnings.warn(
                f"{type(self).__name__} rounds images to 8 bits, as a saved file does, and these differ so "
                "little that the rounding decides the result; tone-map dark linear data first",
                RuntimeWarning,
                stacklevel=2,
            )
        return scores

    def _planes(self, image: Pixels, truth: Pixels) -> tuple[Tensor, Tensor]:
        """Return the planes that the protocol compares: (N, 3 or 1, H, W) on 0..255."""
        pair = [image.rgb.float(), truth.rgb.float()]
        height, width = image.grey.shape[1:]
        border = self.crop_border
        if min(height, width) - 2 * border < len(_WINDOW.taps):
            raise ScoringError(f"is {width}x{height} pixels, too small to crop a border of {border}")
        if self.match_mean:
            mean_grey, wanted = (colour.mix(rgb, colour.GREY_WEIGHTS).mean((1, 2)) for rgb in pair)
            pair[0] = clip(pair[0] * (wanted / mean_grey.clamp_min(1e-3))[:, None, None, None], 0, 255)
        if self.channel == "y":
            pair = [colour.luma_y(rgb)[:, None] for rgb in pair]
        first, second = (planes[..., border : height - border, border : width - border] for planes in pair)
        return first, second


class PSNR(_Fidelity):
    """The peak signal-to-noise ratio in dB: (N, C, H, W) images and their truths to (N,). Higher is better.

    Equal images get 100, so that a mean stays finite. The gradient is exact, but for the rounding to 8 bits.
    With `validate`, it warns if that rounding decides the result, as it does for dark linear data.

    Args:
        channel: "rgb", or "y" for the Y of YCbCr, as in papers on super-resolution and deraining.
        crop_border: leave out this many pixels at each edge.
        match_mean: first scale the image to the mean grey of its truth, as some low-light papers do.
            That adds several dB, so results with and without it cannot be compared.
        validate: check that float images lie in [0, 1], which waits for the device.

    Examples:
        >>> enhtorch.PSNR()(torch.full((1, 3, 16, 16), 0.2), torch.zeros(1, 3, 16, 16))
        tensor([13.9794])
    """

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        errors = torch.sub(*self._planes(image, reference)) / 255
        return -10 * errors.square().mean((1, 2, 3)).clamp_min(_LEAST_ERROR).log10()


class SSIM(_Fidelity):
    """Structural similarity: (N, C, H, W) images and their truths to (N,). Higher is better.

    Equation 13 of [Wang et al., 2004](https://doi.org/10.1109/TIP.2003.819861), in a Gaussian window of
    σ = 1.5 at its valid positions, with no downsampling. The arguments and the gradient are as for
    [`PSNR`][enhtorch.PSNR].

    Examples:
        >>> photo = enhtorch.read_image("photo.jpg")[None]
        >>> enhtorch.SSIM(channel="y")(photo, photo)
        tensor([1.])
    """

    def _compare(self, image: Pixels, reference: Pixels) -> Tensor:
        return ssim_map(*self._planes(image, reference), _WINDOW).mean((1, 2, 3))

"""What no smooth change of tone and colour explains, as a map and as one value."""

import math
from collections.abc import Collection

import torch
from torch import Tensor

from enhtorch.metrics.artefacts.regrading import Regrading
from enhtorch.metrics.base import Group, Metric
from enhtorch.ops import denoise
from enhtorch.ops.checks import check_pair
from enhtorch.ops.constants import constant
from enhtorch.ops.filters import Filter, filter_2d
from enhtorch.ops.modes import has_values
from enhtorch.ops.numeric import joined, safe_sqrt, smoothstep
from enhtorch.ops.resize import resized
from enhtorch.ops.rounding import clip, to_bytes, to_levels
from enhtorch.ops.strips import in_strips

_LEAST_SAMPLE = 1536  # The fit reads at least this many pixels, which is over thirty for each term.
_MOST_SAMPLE = 6144  # More than this many change nothing.
_PIXELS_PER_SAMPLE = 64  # Between those, the fit takes about as long as the rest.
_PLASTIC = 1.324717957244746  # Steps of its inverse powers spread a sample evenly, and follow no pattern.
_DARK = (0.25, 0.12)  # The source is denoised more and more as its mean falls between these.
_WINDOW = Filter((1 / 9,) * 9, 4, 4)  # The map is an RMS over 9x9 pixels, the least damage that shows.
_WORST_SHARE = 0.05  # The value is the mean of this highest share of the map, so that a patch counts.
_VALUE_PIXELS = 2**17  # A larger map is read on a grid, which loses nothing, as the window smoothed it.
_WIDEST_GRID = 4  # That grid is at most about half as wide as the window.
_CPU_STRIP = 2**13  # Each pixel has 45 terms, so strips of this many stay in a CPU's cache.
_DEVICE_STRIP = 2**19  # On a GPU, the terms of such a strip take 94 MB for each image.


class Artefacts(Metric):
    """What an enhancer did that no smooth change of tone and colour explains. Lower is better.

    It maps (N, C, H, W) outputs and the enhancer's inputs to (N,) values, and needs no weights and no truth.
    It sees noise, blur, halos, bands, blotches, seams and invented detail. The unit is levels of 255: the
    value is the RMS error in the worst twentieth of the picture. Up to about 2 is clean, and from about 12
    the damage is plain to see. The method is ours.

    Each channel of the output is predicted from the source's colour and the place, by robust least squares.
    A dark source is denoised first, so removing its noise costs nothing, and amplifying it does. The images
    must be aligned, and a source of another size is resized to the output's. Only the output gets a
    gradient.

    Args:
        validate: check that float images lie in [0, 1], which waits for the device.

    Examples:
        >>> source = enhtorch.read_image("photo.jpg")[None]
        >>> output, artefacts = source**0.7, enhtorch.Artefacts()
        >>> bool(artefacts(output, source) < 1)
        True
        >>> output[..., 32:64, 32:64] = 0.5
        >>> bool(artefacts(output, source) > 20), artefacts.map(output, source).shape
        (True, torch.Size([1, 1, 128, 128]))
    """

    higher_is_better = False
    needs = "source"
    protocol = "levels of 255, against the input"
    resizes_source = True

    def forward(self, output: Tensor, source: Tensor) -> Tensor:
        return _worst_mean(self.map(output, source))

    def map(self, output: Tensor, source: Tensor) -> Tensor:
        """Return the RMS error around each pixel, in levels of 255: (N, 1, H, W)."""
        check_pair(output, source, "source", values=self.validate, same_size=False)
        if not output.numel():
            return output.new_zeros(0, 1, *output.shape[2:], dtype=torch.float32)
        pair = output, source.detach().expand(output.shape[0], -1, -1, -1)
        # A CPU is fastest on one image at a time.
        parts = zip(*(images.split(1) for images in pair)) if output.is_cpu and has_values(output) else [pair]
        return joined([safe_sqrt(filter_2d(_squared_errors(*part), _WINDOW)) for part in parts])

    def column_values(
        self, groups: Collection[Group], image: Tensor, reference: Tensor | None, source: Tensor | None
    ) -> dict[Group, Tensor]:
        given = reference if source is None else source
        if "map" not in groups or given is None:
            return super().column_values(groups, image, reference, source)
        errors = self.map(image, given)
        return {"scores": _worst_mean(errors)[:, None], "map": errors}


def _squared_errors(output: Tensor, source: Tensor) -> Tensor:
    """Return each pixel's mean squared distance from its prediction, as (N, 1, H, W)."""
    height, width = output.shape[2:]
    nan = source.amax((1, 2, 3), keepdim=True).float() * 0
    if source.shape[2:] != output.shape[2:]:
        source = resized(to_levels(source), (height, width)).div_(255)
    source = to_bytes(source)
    clean = _denoised_if_dark(source)

    def levels(*index: slice | Tensor) -> list[Tensor]:
        """Return these pixels of the output, the source and the clean source, each as (N, 3, P)."""
        planes = to_levels(output[:, :, *index]), source[:, :, *index].float(), clean[:, :, *index]
        return [plane.flatten(2).expand(-1, 3, -1) for plane in (*planes[:2], _as_levels(planes[2]))]

    rows, columns = _sample(height, width, output.device)
    down, across = (torch.linspace(-1, 1, n, device=output.device, dtype=nan.dtype) for n in (height, width))
    after, before, smooth = levels(rows, columns)
    places = torch.stack([down[rows], across[columns]])[None]
    regrading = Regrading.fitted(before, after, smooth, places)
    removed = _share_removed(after - clip(before + regrading.change(smooth, places), 0, 255), before - smooth)

    def errors(strip: slice) -> Tensor:
        after, before, smooth = levels(strip, slice(None))
        places = torch.stack(torch.meshgrid(down[strip], across, indexing="ij")).flatten(1)[None]
        predicted = torch.lerp(before, smooth, removed) + regrading.change(smooth, places)
        return (after - clip(predicted, 0, 255)).square().mean(1, keepdim=True).unflatten(2, (-1, width))

    return in_strips(output, errors, _CPU_STRIP, _DEVICE_STRIP) + nan


def _as_levels(clean: Tensor) -> Tensor:
    return clean.float() if clean.dtype == torch.uint8 else (255 * clean).clamp_min(0)


def _denoised_if_dark(source: Tensor) -> Tensor:
    """Return floats on 0..1, or the bytes themselves if a CPU can see that none is dark."""
    rows, columns = _sample(source.shape[2], source.shape[3], source.device)
    darkness = smoothstep(source[:, :, rows, columns].float().mean((1, 2)) / 255, *_DARK)
    if source.is_cpu and has_values(source) and not darkness.any():
        return source
    return denoise.denoised(source, darkness * denoise.noise_of(source), refine=False)


def _share_removed(errors: Tensor, noise: Tensor) -> Tensor:
    """Return how much of the source's noise the output lacks, from 0 to 1. Keeping it all is no artefact."""
    share = -(errors * noise).sum((1, 2), keepdim=True) / (noise.square().sum((1, 2), keepdim=True) + 1)
    return share.clamp(0, 1)


@constant(maxsize=64)
def _sample(height: int, width: int, device: torch.device) -> tuple[Tensor, Tensor]:
    """Return the rows and columns of the pixels that the fit reads: Roberts's R2 sequence."""
    count = min(max(height * width // _PIXELS_PER_SAMPLE, _LEAST_SAMPLE), _MOST_SAMPLE)
    steps = torch.arange(count, device=device)
    rows, columns = (steps * round(2**24 / _PLASTIC**power) % 2**24 for power in (1, 2))
    return rows * height // 2**24, columns * width // 2**24


def _worst_mean(errors: Tensor) -> Tensor:
    step = min(_WIDEST_GRID, math.ceil(math.sqrt(errors.shape[2] * errors.shape[3] / _VALUE_PIXELS)))
    values = errors[..., step // 2 :: step, step // 2 :: step].flatten(1)
    return values.topk(math.ceil(_WORST_SHARE * values.shape[1]), sorted=False).values.mean(1)

"""The natural image quality evaluator (Mittal, Soundararajan and Bovik, 2013)."""

import hashlib
import os
from collections.abc import Iterable
from typing import Literal, get_args

import torch
from torch import Tensor

from enhtorch.errors import FileError, InputError, ScoringError
from enhtorch.features.brisque import NEIGHBOURS, fit_aggd
from enhtorch.features.naturalness import MIN_SHAPE, detail_and_deviation
from enhtorch.heads.weights import SHIPPED, read_safetensors, write_safetensors
from enhtorch.io.images.reading import read_image
from enhtorch.io.paths import find_images
from enhtorch.metrics.base import BlindMetric
from enhtorch.ops import colour
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import extend
from enhtorch.ops.numeric import safe_sqrt
from enhtorch.ops.pixels import Pixels
from enhtorch.ops.resize import halve
from enhtorch.ops.rounding import round_half_up

Channel = Literal["grey", "y"]
PathLike = str | os.PathLike[str]
FORMAT = "enhtorch-niqe"
FORMAT_VERSION = 1
PATCH = 96  # The paper's side of a patch.
_FEATURES = 36  # A patch has 18 features at each of two scales.
_SHARP_SHARE = 0.75  # As in the paper, a model is fitted to patches with this share of their photo's peak σ.


def _patches(plane: Tensor, side: int) -> Tensor:
    """Split (N, H, W) planes into (N · patches, side, side) patches."""
    return plane.unfold(1, side, side).unfold(2, side, side).flatten(0, 2)


def _fits(patches: Tensor) -> tuple[Tensor, Tensor]:
    """Return the 18 features of each patch of MSCN coefficients, and which of them are defined.

    A patch in or beside a flat area may have no values on one side of 0. The authors' program then takes
    the least shape of its table, and gives NaN for the mean and for that side's scale.
    """
    products = (patches * patches.roll(shift, (1, 2)) for shift in NEIGHBOURS)
    fits = torch.stack([fit_aggd(patches), *map(fit_aggd, products)], 1)
    shape, mean, variances = fits[..., :1], fits[..., 1:2], fits[..., 2:]
    has_side = variances > 0
    has_both = has_side.all(2, keepdim=True)
    shape = torch.where(has_both, shape, MIN_SHAPE)
    scales = safe_sqrt(variances) * (((1 / shape).lgamma() - (3 / shape).lgamma()) / 2).exp()
    features = torch.cat([shape[:, 0], scales[:, 0].mean(1, keepdim=True)], 1)
    features = torch.cat([features, torch.cat([shape, mean, scales], 2)[:, 1:].flatten(1)], 1)
    is_defined = torch.cat([torch.ones_like(has_both), has_both, has_side], 2)
    return features, torch.cat([is_defined[:, 0, :2], is_defined[:, 1:].flatten(1)], 1)


def patch_features(plane: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the (N, patches, 36) features of two scales, which of them are defined, and each patch's σ."""
    count, height, width = plane.shape
    if min(height, width) < PATCH:
        raise ScoringError(f"is {width}x{height} pixels, and NIQE needs at least {PATCH}x{PATCH}")
    plane, fits, deviations = plane[:, : height // PATCH * PATCH, : width // PATCH * PATCH] - 128, [], []
    for scaled, side in ((plane, PATCH), (halve(plane), PATCH // 2)):
        detail, deviation = detail_and_deviation(extend(extend(scaled, 1, 3, 3, "edge"), 2, 3, 3, "edge"))
        fits.append(_fits(_patches(detail / (deviation + 1), side)))
        deviations.append(deviation.unfold(1, side, side).unfold(2, side, side))
    features, is_defined = (torch.cat(parts, 1).unflatten(0, (count, -1)) for parts in zip(*fits))
    return features, is_defined, deviations[0]


def _masked_mean(values: Tensor, mask: Tensor) -> Tensor:
    return (values * mask).sum(1, keepdim=True) / mask.sum(1, keepdim=True).clamp_min(1)


class NIQE(BlindMetric):
    """How far an image's natural scene statistics lie from those of good photos. Lower is better.

    It maps (N, C, H, W) images of at least 96x96 pixels to (N,). Equation 10 of
    [Mittal et al., 2013](https://doi.org/10.1109/LSP.2012.2227726), as in the authors' MATLAB release, with
    the means and the covariance that they published. In the gradient, a soft sign stands in for the count of
    coefficients on each side of 0.

    Args:
        weights: a file from `save`, or None for the authors' model.
        channel: "grey" is MATLAB's rgb2gray. "y" is the Y of YCbCr, BasicSR's default: up to 4 % apart.
        validate: check that float images lie in [0, 1], which waits for the device.

    Examples:
        >>> photo = enhtorch.read_image("photo.jpg")[None]
        >>> bool(enhtorch.NIQE()(photo) < enhtorch.NIQE()(torch.rand_like(photo)))
        True
    """

    higher_is_better = False

    def __init__(
        self, weights: PathLike | None = None, channel: Channel = "grey", *, validate: bool = True
    ) -> None:
        super().__init__(validate=validate)
        if channel not in get_args(Channel):
            raise InputError(f"channel must be 'grey' or 'y', not {channel!r}")
        self.channel, path = channel, SHIPPED / "niqe.safetensors" if weights is None else weights
        tensors, _ = read_safetensors(path, FORMAT, FORMAT_VERSION)
        try:
            self._set_model(tensors["mean"], tensors["covariance"], is_authors=weights is None)
        except (KeyError, RuntimeError) as error:
            raise FileError(path, "is damaged: it holds no 36 means and their covariance") from error

    def _set_model(self, mean: Tensor, covariance: Tensor, *, is_authors: bool) -> None:
        # The model is kept as Python numbers, so that no cast of a module rounds it.
        self._mean = tuple(mean.view(_FEATURES).tolist())
        self._covariance = tuple(covariance.view(_FEATURES, _FEATURES).tolist())
        self._whitening = tuple(map(tuple, torch.linalg.cholesky(covariance.double()).inverse().tolist()))
        digest = hashlib.sha256(repr((self._mean, self._covariance)).encode()).hexdigest()[:12]
        model = "the authors' model" if is_authors else f"refitted model {digest}"
        self.protocol = f"{'MATLAB grey' if self.channel == 'grey' else 'Y'}, {model}"

    def _plane(self, image: Pixels) -> Tensor:
        return image.grey if self.channel == "grey" else round_half_up(colour.luma_y(image.rgb.float()))

    def _score(self, image: Pixels) -> Tensor:
        features, is_defined, _ = patch_features(self._plane(image))
        whitening, is_whole = vector(self._whitening, features.device), is_defined.all(2, keepdim=True)
        distance = _masked_mean(features, is_defined) - vector(self._mean, features.device)
        centred = (features - _masked_mean(features, is_whole)) * is_whole
        # Where the model's covariance is the identity, float32 suffices. TF32 would round matrix products.
        distance, centred = ((rows[:, :, None] * whitening).sum(3) for rows in (distance, centred))
        degrees = (is_whole.sum(1, keepdim=True) - 1).clamp_min(1)
        of_image = (centred[..., None] * centred[:, :, None]).sum(1) / degrees
        pooled = (of_image + torch.eye(_FEATURES, device=of_image.device, dtype=of_image.dtype)) / 2
        return safe_sqrt((distance[:, 0] * torch.linalg.solve_ex(pooled, distance.mT)[0][..., 0]).sum(1))

    @classmethod
    @torch.no_grad()
    def fit(cls, photos: PathLike | Iterable[PathLike], channel: Channel = "grey") -> "NIQE":
        """Return a NIQE for which these good photos, a folder or files, are natural. The authors used 125."""
        metric, kept = cls(channel=channel), []
        for found in find_images([photos] if isinstance(photos, str | os.PathLike) else photos).files:
            try:
                pixels = Pixels(read_image(found.path, dtype=torch.uint8)[None])
                features, is_defined, deviations = patch_features(metric._plane(pixels))
            except ScoringError as error:
                raise FileError(found.path, error) from error
            sharpness = deviations.mean((3, 4)).flatten(1)
            kept.append(features[(sharpness > _SHARP_SHARE * sharpness.max()) & is_defined.all(2)])
        rows = torch.cat(kept).double().unique(dim=0)
        if len(rows) <= 2 * _FEATURES:
            raise InputError(
                f"the photos have {len(rows)} sharp patches, and a fit needs over {2 * _FEATURES}"
            )
        metric._set_model(rows.mean(0), rows.T.cov(), is_authors=False)
        return metric

    def save(self, path: PathLike) -> None:
        """Write the model, for `NIQE(path)` and for `--metric niqe --weights`."""
        model = {"mean": self._mean, "covariance": self._covariance}
        tensors = {
            name: torch.tensor(values, dtype=torch.float64, device="cpu") for name, values in model.items()
        }
        write_safetensors(path, FORMAT, FORMAT_VERSION, tensors)

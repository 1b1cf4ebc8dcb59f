"""What extraction needs to know of a kind of training data."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.features.backbone import Backbone
from enhtorch.features.base import Feature, FeatureSet
from enhtorch.features.sets import feature_set
from enhtorch.features.wavelet_energy import Convention
from enhtorch.ops.resize import rescale
from enhtorch.ops.rounding import to_bytes

_GRID = 32  # Sides are cut to a multiple of this: FFTs are ten times slower at sizes such as 481x321.


class Sample(NamedTuple):
    """Its row holds the features of the (3, H, W) bytes in `image`, and then the numbers in `facts`."""

    image: Tensor
    facts: Tensor = torch.empty(0)


class Recipe:
    """How a photo's samples are made. Workers make them on the CPU, and the device measures their features.

    As it stands, it gives the photo itself as the one sample.

    Attributes:
        settings: all that a sample's row depends on, beside its photo and its name.
        selection: all that decides which names a photo gets.
        count: about how many samples a photo gets.
    """

    selection: Any = None
    count = 1

    def __init__(self, settings: dict[str, Any], features: Feature | None = None) -> None:
        self.settings, self.features = settings, features

    def names(self, digest: str) -> list[str]:
        """Return the names of the samples of the photo with this content. They have no spaces."""
        return ["features"]

    def samples(self, photo: Tensor, digest: str, names: list[str]) -> Iterator[Sample]:
        """Yield the samples of these names, from (3, H, W) bytes in any layout."""
        yield Sample(photo)

    def pixels(self, photo: Tensor) -> Tensor | None:
        """Return any small copy of the photo that is to be stored too, as bytes of a fixed shape."""
        return None


def ready_features(
    name: str, wavelet: Convention = "aligned", backbone: Backbone | None = None
) -> FeatureSet:
    """Return a feature set with any network of it loaded, so that workers neither download nor copy it."""
    features = feature_set(name, wavelet, validate=False, backbone=backbone)
    features.load_on(torch.device("cpu"))
    return features


def reduced(photo: Tensor, max_side: int) -> Tensor:
    """Return a photo's bytes with a shorter side of at most `max_side`, and sides that suit an FFT."""
    if min(photo.shape[1:]) > max_side:
        photo = to_bytes(rescale(photo[None].contiguous(), max_side / min(photo.shape[1:])))[0]
    if min(photo.shape[1:]) < _GRID:
        raise InputError(f"is smaller than {_GRID}x{_GRID} pixels")
    return photo[:, : photo.shape[1] // _GRID * _GRID, : photo.shape[2] // _GRID * _GRID].contiguous()

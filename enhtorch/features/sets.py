"""The papers' feature sets, by name."""

import torch
from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.features.base import Feature, FeatureSet
from enhtorch.features.brightness import BrightnessEntropy
from enhtorch.features.brisque import Brisque
from enhtorch.features.colourfulness import Colourfulness
from enhtorch.features.contrast_energy import ContrastEnergy
from enhtorch.features.dark_channel import DarkChannel
from enhtorch.features.naturalness import Naturalness
from enhtorch.features.non_structural import NonStructural
from enhtorch.features.phase_congruency import PhaseCongruencyEntropy
from enhtorch.features.sharpness import BibleSharpness
from enhtorch.features.wavelet_energy import Convention, WaveletEnergy
from enhtorch.ops.backend import needs_gradient
from enhtorch.ops.checks import check_images

FEATURE_SETS = ("biqme", "li2016", "biqme+li2016")


def feature_set(name: str, wavelet: Convention = "aligned", *, validate: bool = True) -> FeatureSet:
    """The set "biqme" (17 features), "li2016" (42) or "biqme+li2016", in the papers' order."""
    if name not in FEATURE_SETS:
        raise InputError(f"the feature set must be one of {', '.join(FEATURE_SETS)}, not {name!r}")
    families: list[Feature] = []
    if "biqme" in name:
        families += [PhaseCongruencyEntropy(), ContrastEnergy(), WaveletEnergy(wavelet), BrightnessEntropy()]
        families += [Colourfulness(), Naturalness(), DarkChannel()]
    if "li2016" in name:
        families += [NonStructural(), BibleSharpness(), Brisque()]
    return _NamedSet(families, name, wavelet, validate)


class _NamedSet(FeatureSet):
    """The CPU's kernels beat what torch.compile makes, so a set joins its graph as one operator."""

    def __init__(self, families: list[Feature], name: str, wavelet: Convention, validate: bool) -> None:
        super().__init__(families, validate=validate)
        self._recipe = name, wavelet

    def forward(self, image: Tensor) -> Tensor:
        if not (torch.compiler.is_compiling() and image.is_cpu) or needs_gradient(image):
            return super().forward(image)
        check_images(image, values=self.validate)
        return torch.ops.enhtorch.feature_set(image.detach(), *self._recipe)


torch.library.define("enhtorch::feature_set", "(Tensor image, str name, str wavelet) -> Tensor")


@torch.library.impl("enhtorch::feature_set", "cpu")
def _run(image: Tensor, name: str, wavelet: Convention) -> Tensor:
    return feature_set(name, wavelet, validate=False)(image)


@torch.library.register_fake("enhtorch::feature_set")
def _empty_result(image: Tensor, name: str, wavelet: Convention) -> Tensor:
    return image.new_empty(image.shape[0], len(feature_set(name, wavelet).names), dtype=torch.float32)

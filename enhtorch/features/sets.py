"""The papers' feature sets, by name."""

from torch import Tensor

from enhtorch.errors import InputError
from enhtorch.features.backbone import Backbone, BackboneStatistics
from enhtorch.features.bands import BandStatistics
from enhtorch.features.base import Feature, FeatureSet, measure_in_parts
from enhtorch.features.blockiness import Blockiness
from enhtorch.features.brightness import BrightnessEntropy
from enhtorch.features.brisque import Brisque
from enhtorch.features.calm import CalmAreas
from enhtorch.features.colour_balance import ColourBalance
from enhtorch.features.colourfulness import Colourfulness
from enhtorch.features.contrast_energy import ContrastEnergy
from enhtorch.features.dark_channel import DarkChannel
from enhtorch.features.naturalness import Naturalness
from enhtorch.features.non_structural import NonStructural
from enhtorch.features.phase_congruency import PhaseCongruencyEntropy
from enhtorch.features.regions import Regions
from enhtorch.features.sharpness import BibleSharpness
from enhtorch.features.tone import ToneRange
from enhtorch.features.wavelet_energy import Convention, WaveletEnergy
from enhtorch.features.working_size import AtWorkingSize, SmoothBrightnessEntropy, SmoothPhaseEntropy
from enhtorch.ops.backend import replaceable

FEATURE_SETS = ("biqme", "li2016", "biqme+li2016", "biqme-plus", "biqme-deep")


def feature_set(
    name: str, wavelet: Convention = "aligned", *, validate: bool = True, backbone: Backbone | None = None
) -> FeatureSet:
    """Build "biqme" (17 features), "li2016" (42), "biqme+li2016", "biqme-plus" (93) or "biqme-deep".

    The last runs a pretrained network, which `backbone` may describe.

    Examples:
        >>> enhtorch.features.feature_set("biqme")(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2, 17])
    """
    if name not in FEATURE_SETS:
        raise InputError(f"the feature set must be one of {', '.join(FEATURE_SETS)}, not {name!r}")
    if name == "biqme-deep":
        network = BackboneStatistics(backbone=backbone)
        return FeatureSet([feature_set("biqme-plus", wavelet), network], validate=validate)
    families: list[Feature] = []
    if name == "biqme-plus":
        families += [
            SmoothPhaseEntropy(),
            ContrastEnergy(),
            WaveletEnergy(wavelet),
            SmoothBrightnessEntropy(),
        ]
        families += [Colourfulness(), Naturalness(), DarkChannel()]
        families += [ToneRange(), BandStatistics(), CalmAreas(), ColourBalance(), Regions()]
        families = [AtWorkingSize(families), Blockiness()]
    elif "biqme" in name:
        families += [PhaseCongruencyEntropy(), ContrastEnergy(), WaveletEnergy(wavelet), BrightnessEntropy()]
        families += [Colourfulness(), Naturalness(), DarkChannel()]
    if "li2016" in name:
        families += [NonStructural(), BibleSharpness(), Brisque()]
    return _NamedSet(families, name, wavelet, validate)


class _NamedSet(FeatureSet):
    """A set that can be built again from its name, so that it can be one operator of a compiled graph."""

    def __init__(self, families: list[Feature], name: str, wavelet: Convention, validate: bool) -> None:
        super().__init__(families, validate=validate)
        self.recipe = name, wavelet

    def _measure_images(self, image: Tensor) -> Tensor:
        return measure_set(image, self)


@replaceable
def measure_set(image: Tensor, features: _NamedSet) -> Tensor:
    return measure_in_parts(image, features)

"""The papers' feature sets, by name."""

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
    return FeatureSet(families, validate=validate)

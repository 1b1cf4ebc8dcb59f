"""Feature families. Each is a module from (N, C, H, W) images to (N, len(names)) values."""

from enhtorch.features.backbone import BackboneStatistics
from enhtorch.features.bands import BandStatistics
from enhtorch.features.base import Feature, FeatureSet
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
from enhtorch.features.sets import feature_set
from enhtorch.features.sharpness import BibleSharpness
from enhtorch.features.tone import ToneRange
from enhtorch.features.wavelet_energy import WaveletEnergy

__all__ = [
    "BackboneStatistics",
    "BandStatistics",
    "BibleSharpness",
    "Blockiness",
    "BrightnessEntropy",
    "Brisque",
    "CalmAreas",
    "ColourBalance",
    "Colourfulness",
    "ContrastEnergy",
    "DarkChannel",
    "Feature",
    "FeatureSet",
    "Naturalness",
    "NonStructural",
    "PhaseCongruencyEntropy",
    "Regions",
    "ToneRange",
    "WaveletEnergy",
    "feature_set",
]

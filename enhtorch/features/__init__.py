"""Feature families. Each is a module from (N, C, H, W) images to (N, len(names)) values."""

from enhtorch.features.base import Feature, FeatureSet
from enhtorch.features.brightness import BrightnessEntropy
from enhtorch.features.colourfulness import Colourfulness
from enhtorch.features.contrast_energy import ContrastEnergy
from enhtorch.features.dark_channel import DarkChannel
from enhtorch.features.naturalness import Naturalness
from enhtorch.features.phase_congruency import PhaseCongruencyEntropy
from enhtorch.features.wavelet_energy import WaveletEnergy

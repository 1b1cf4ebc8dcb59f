"""The network that reads a photo's view and sets AutoEnhance's stages, and its file. The method is ours."""

import hashlib
import itertools
import json
import math
import os
from typing import Any, Self

import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.enhance import pipeline
from enhtorch.enhance.adjustments import TOE
from enhtorch.enhance.pipeline import Settings, by_channel
from enhtorch.enhance.quantiles import darkest_grey_brightest, slices
from enhtorch.errors import FileError
from enhtorch.heads.weights import SHIPPED, read_safetensors
from enhtorch.io.atomic import write_whole
from enhtorch.ops.constants import vector
from enhtorch.ops.modes import without_autocast
from enhtorch.ops.numeric import smoothstep
from enhtorch.ops.resize import pool
from enhtorch.ops.rounding import with_gradient_of

FORMAT = "enhtorch-enhancer"
FORMAT_VERSION = 1
SHIPPED_MODEL = SHIPPED / "auto-enhance.safetensors"
THUMBNAIL_SIDE = 48  # The convolutions read a thumbnail of this side. A view's side is a multiple of it.
# The network can take any blend of these as a photo's black, so it can look past a dark caption.
_LOWS = ((0.0, 0.001), (0.001, 0.008), (0.008, 0.04), (0.04, 0.12))
_MIDDLES = ((0.12, 0.4), (0.4, 0.6), (0.6, 0.88), (0.0, 1.0))  # The last of these is the mean.
_HIGHS = tuple((1 - end, 1 - start) for start, end in _LOWS)
_WIDTHS = (8, 24, 32, 48, 64)  # The channels of the thumbnail, and of each convolution.
_SHIFTS = (3, 6, 1, 4, 7, 2, 5, 0)  # These offsets cover every phase of the first three strides.
_HIDDEN = (256, 192)  # With these layers, the file stays under 1 MB.
_OUTPUTS = {"lows": len(_LOWS), "highs": len(_HIGHS), "shares": 12, "shifts": 5, "gate": 1}
_OPEN_GATE = 2.0  # At this logit the gate is nearly open, and still has a gradient.
_MIDDLE_GREY = 0.45  # A gain can aim the mean at this level.
_THICKEST = 0.8  # No black point lies higher.
# The other stages, with their strongest values.
_STAGES = {"veil": 1.0, "shadows": 5.0, "agcwd_strength": 0.8, "lambda_e": 2.0, "lambda_s": 4.0}
_GAINS = (0.85, 20)  # A lower gain would turn burnt-out whites grey, and a higher one shows only noise.
_FLOOR = 0.01  # This is added to a level before its logarithm is taken.


class SettingsNetwork(nn.Module):
    """It maps square RGB views to settings: four convolutions on a thumbnail, and a perceptron.

    Its outputs are relative to the view's quantiles. A black point is a share of the darkest pixels, for
    example, and a gain is a power of the range. One output scales all the others, to leave a photo alone.
    """

    def __init__(self) -> None:
        super().__init__()
        self.convolutions = nn.ModuleList(nn.Conv2d(i, o, 3, 2, 1) for i, o in itertools.pairwise(_WIDTHS))
        inputs = 2 * 6 * len(_LOWS + _MIDDLES + _HIGHS) + sum(_WIDTHS[2:]) + _WIDTHS[-1]
        last = nn.Linear(_HIDDEN[1], sum(_OUTPUTS.values()))
        self.perceptron = nn.Sequential(
            nn.Linear(inputs, _HIDDEN[0]), nn.SiLU(), nn.Linear(*_HIDDEN), nn.SiLU(), last
        )

    def forward(self, view: Tensor) -> Settings:
        planes = torch.cat([view, darkest_grey_brightest(view)], 1)
        quantiles = slices(planes, *_LOWS, *_MIDDLES, *_HIGHS)
        with without_autocast(view.device):
            seen = [4 * quantiles.flatten(1) - 2, (quantiles.flatten(1) + _FLOOR).log() + 1.5]
            thumbnails = _thumbnail(planes)[None] if self.training else _shifted(_thumbnail(planes))
            found = self._pooled(thumbnails.flatten(0, 1)).unflatten(0, (len(thumbnails), -1)).mean(0)
            outputs = self.perceptron(torch.cat([*seen, found], 1))
        return pipeline.at_rest(view) | _settings(outputs, quantiles[:, :3], has_colour(view))

    def _pooled(self, found: Tensor) -> Tensor:
        means = []
        for convolution in self.convolutions:
            found = F.silu(convolution(found))
            means.append(found.mean((2, 3)))
        return torch.cat([*means[1:], found.amax((2, 3))], 1)

    @torch.no_grad()
    def open_gate(self) -> None:
        """Forget which photos to leave alone, since a closed gate passes no gradient to learn from."""
        weight, bias = self.perceptron[-1].parameters()
        weight[-1], bias[-1] = 0, _OPEN_GATE

    def checksum(self) -> str:
        tensors = sorted(self.state_dict().items())
        return hashlib.sha256(
            b"".join(v.cpu().numpy().astype("<f4").tobytes() for _, v in tensors)
        ).hexdigest()

    def save(self, path: str | os.PathLike[str], training: dict[str, Any]) -> None:
        """Write the weights, with a record of how they were trained."""
        tensors = {name: values.cpu().contiguous() for name, values in self.state_dict().items()}
        if not all(values.isfinite().all() for values in tensors.values()):
            raise FileError(path, "not written: the network holds values that are NaN or infinite")
        metadata = {"format": FORMAT, "format_version": str(FORMAT_VERSION), "checksum": self.checksum()}
        write_whole(path, safetensors.torch.save(tensors, metadata | {"training": json.dumps(training)}))

    @classmethod
    def load(cls, source: str | os.PathLike[str] | None = None) -> Self:
        """Read a file from `save`. None and "auto-enhance" name the shipped one."""
        path = SHIPPED_MODEL if source is None or source == SHIPPED_MODEL.stem else source
        tensors, metadata = read_safetensors(path, FORMAT, FORMAT_VERSION)
        # Building a network must not move the user's random numbers.
        with torch.inference_mode(False), torch.device("cpu"), torch.random.fork_rng(devices=[]):
            network = cls().float()
            try:
                network.load_state_dict(tensors)
            except RuntimeError as error:
                raise FileError(path, "does not hold AutoEnhance's layers; train it again") from error
        if network.checksum() != metadata.get("checksum"):
            raise FileError(path, "is damaged, as its checksum shows; copy it again, or train it again")
        return network.eval()


def has_colour(images: Tensor) -> Tensor:
    """Return 0 for a black-and-white image and 1 for one in colour, as (N,). It scales any tint."""
    chroma = (images.amax(1) - images.amin(1)).mean((1, 2))
    return smoothstep(chroma / (images.mean((1, 2, 3)) + _FLOOR), 0.01, 0.06)


def _thumbnail(planes: Tensor) -> Tensor:
    """Return the colours as they are and at an even exposure, the burnt-out share, and the texture."""
    grey, is_burnt = planes[:, 4:5], smoothstep(planes[:, 5:], 0.92, 1.0)
    cell, fine = planes.shape[2] // THUMBNAIL_SIDE, torch.cat([planes[:, :3], grey, grey * grey, is_burnt], 1)
    rgb, mean, square, burnt = pool(fine, cell).split([3, 1, 1, 1], 1)
    level = mean.mean((2, 3), keepdim=True) + _FLOOR
    variance = (square - mean * mean) / (1 - cell**-2)  # Bessel's correction makes cells of any size agree.
    texture = (variance + 1e-5).sqrt() / level
    return torch.cat([4 * rgb - 2, 4 * rgb / (rgb + level) - 2, 2 * burnt, 6 * texture.tanh()], 1)


def _shifted(thumbnail: Tensor) -> Tensor:
    """Stack shifted and mirrored copies. Strides make each look different, but their mean is steady."""
    margin = max(_SHIFTS) // 2
    padded = F.pad(thumbnail, (margin, margin + 1) * 2, "reflect")
    places = zip(_SHIFTS, sorted(_SHIFTS))
    copies = torch.stack([padded[..., y : y + THUMBNAIL_SIDE, x : x + THUMBNAIL_SIDE] for y, x in places])
    return torch.cat([copies, copies.flip(-1)])


def _settings(outputs: Tensor, quantiles: Tensor, colourful: Tensor) -> Settings:
    """Turn the network's outputs into settings, given the (N, 3, 12) quantiles of R, G and B."""
    lows, highs, shares, shifts, gate = outputs.split(list(_OUTPUTS.values()), 1)
    gate = with_gradient_of(gate.sigmoid(), (1.06 * gate.sigmoid() - 0.06).relu())  # It can reach 0.
    shares, shifts = 1.1 * gate * (shares - 1.5).sigmoid(), gate * shifts.tanh()
    of_blacks, of_colours, of_gain, of_stages = shares.split([3, 2, 2, 5], 1)
    warmth, greenness, black_shift, gamma_shift, gain_shift = shifts.unbind(1)
    low = (quantiles[..., : len(_LOWS)] * lows.softmax(1)[:, None]).sum(2)
    high = (quantiles[..., -len(_HIGHS) :] * highs.softmax(1)[:, None]).sum(2)
    tones = torch.stack([low, quantiles[..., -len(_HIGHS) - 1], high])

    refill, common, tinted = of_blacks[..., None].unbind(1)
    refills = refill * (1 - tones[1] / tones[1, :, 1:2].clamp_min(0.02)).relu()
    tones = tones + refills * tones[..., 1:2] * (1 - tones)
    floor, top = tones[0].amin(1, keepdim=True), tones[2].amax(1, keepdim=True)
    black = (common * floor + 0.1 * black_shift[:, None] * top).clamp_max(_THICKEST)
    blacks = (black + tinted * (tones[0] - floor)).clamp_max(_THICKEST)
    tones = ((tones - blacks) / (1 - blacks)).clamp_min(0)

    balance = _balance(tones, of_colours, colourful[:, None] * tint(warmth, greenness))
    gamma = (1.2 * gamma_shift).exp()
    gain = _gain(tones * balance, gamma, of_gain, gain_shift)
    # The stage `balanced` comes first, so it must leave `black` for the stage of the levels to take off.
    gains = balance * (1 - black) / (1 - blacks)
    colours = by_channel(refill=refills, black=blacks - black / gains, gain=gains)
    stages = of_stages.square() * vector(tuple(_STAGES.values()), outputs.device)
    levels = {"black": black[:, 0], "gamma": gamma, "gain": gain}
    return colours | levels | dict(zip(_STAGES, stages.unbind(1)))


def tint(warmth: Tensor, greenness: Tensor) -> Tensor:
    """Return the (N, 3) logarithms of the channels' gains. A value of 1 is a strong cast."""
    return 0.3 * torch.stack([warmth, greenness, -warmth], 1)


def _balance(tones: Tensor, shares: Tensor, logarithms: Tensor) -> Tensor:
    """Return gains that even out the channels' means and highs. None is below 1, so white stays white."""
    logarithms = logarithms - ((tones[1:] + 2 * _FLOOR).log() * shares.T[..., None]).sum(0)
    return (logarithms - logarithms.amin(1, keepdim=True)).exp()


def _gain(tones: Tensor, gamma: Tensor, shares: Tensor, shift: Tensor) -> Tensor:
    """Return a gain that takes the mean toward middle grey and the high toward white, by these shares."""
    levels = torch.stack([tones[1].mean(1), tones[2].amax(1).clamp_max(1)], 1)
    bent = (levels + TOE) ** gamma[:, None] - TOE ** gamma[:, None]
    wanted = vector((_MIDDLE_GREY, 1.0), tones.device) / (bent + 1e-3)
    logarithm = (shares * wanted.log()).sum(1) + 0.4 * shift
    return logarithm.clamp(*map(math.log, _GAINS)).exp()

"""The network that reads a photo's view and moves AutoEnhance's sliders, and its file. The method is ours."""

import hashlib
import itertools
import json
import os
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.enhance.auto.sliders import SHARES, SHIFTS
from enhtorch.enhance.auto.view import BRIGHTEST, FLOOR, GREY, HIGHS, LOWS, QUANTILES, RGB, Tones
from enhtorch.errors import FileError
from enhtorch.heads.weights import SHIPPED, read_safetensors, write_safetensors
from enhtorch.ops.modes import without_autocast
from enhtorch.ops.numeric import smoothstep
from enhtorch.ops.rounding import with_gradient_of

FORMAT = "enhtorch-enhancer"
FORMAT_VERSION = 1
SHIPPED_MODEL = SHIPPED / "auto-enhance.safetensors"
THUMBNAIL_SIDE = 48  # The convolutions read a thumbnail of this side. A view's side is a multiple of it.
_WIDTHS = (8, 24, 32, 48, 64)  # These are the channels of the thumbnail, and then of each convolution.
_OFFSETS = (3, 6, 1, 4, 7, 2, 5, 0)  # These shifts cover every phase of the first three strides.
_HIDDEN = (256, 192)  # With hidden layers of these sizes, the file stays under 1 MB.
# The outputs are the groups of sliders, and then the gate.
_OUTPUTS = (len(LOWS), len(HIGHS), len(SHARES), len(SHIFTS), 1)


class SettingsNetwork(nn.Module):
    """It maps the tones of views to sliders: four convolutions on a thumbnail, and an MLP.

    Its last output is a gate that scales the others, so that it can leave a photo alone.
    """

    def __init__(self) -> None:
        super().__init__()
        self.convolutions = nn.ModuleList(nn.Conv2d(i, o, 3, 2, 1) for i, o in itertools.pairwise(_WIDTHS))
        inputs = 2 * 6 * len(QUANTILES) + sum(_WIDTHS[2:]) + _WIDTHS[-1]
        last = nn.Linear(_HIDDEN[1], sum(_OUTPUTS))
        self.perceptron = nn.Sequential(  # This name is a key of the stored files.
            nn.Linear(inputs, _HIDDEN[0]), nn.SiLU(), nn.Linear(*_HIDDEN), nn.SiLU(), last
        )

    def forward(self, tones: Tones) -> Tensor:
        quantiles, thumbnail = tones.quantiles.flatten(1), _thumbnail(tones.planes)
        with without_autocast(quantiles.device):
            copies = thumbnail[None] if self.training else _shifted(thumbnail)
            found = self._pooled(copies.flatten(0, 1)).unflatten(0, (len(copies), -1)).mean(0)
            inputs = torch.cat([4 * quantiles - 2, (quantiles + FLOOR).log() + 1.5, found], 1)
            lows, highs, shares, shifts, gate = self.perceptron(inputs).split(_OUTPUTS, 1)
        gate = with_gradient_of(gate.sigmoid(), (1.06 * gate.sigmoid() - 0.06).relu())  # It can reach 0.
        moved = [1.1 * gate * (shares - 1.5).sigmoid(), gate * shifts.tanh()]
        return torch.cat([lows.softmax(1), highs.softmax(1), *moved], 1)

    def _pooled(self, found: Tensor) -> Tensor:
        means = []
        for convolution in self.convolutions:
            found = F.silu(convolution(found))
            means.append(found.mean((2, 3)))
        return torch.cat([*means[1:], found.amax((2, 3))], 1)

    def checksum(self) -> str:
        layers = (values.cpu().numpy().astype("<f4") for _, values in sorted(self.state_dict().items()))
        return hashlib.sha256(b"".join(layer.tobytes() for layer in layers)).hexdigest()

    def save(self, path: str | os.PathLike[str], training: dict[str, Any]) -> None:
        """Write the weights, with a record of how they were trained."""
        metadata = {"checksum": self.checksum(), "training": json.dumps(training)}
        write_safetensors(path, FORMAT, FORMAT_VERSION, self.state_dict(), **metadata)

    @classmethod
    def load(cls, source: str | os.PathLike[str] | None = None) -> Self:
        """Read a file from `save`. None and "auto-enhance" name the shipped one."""
        path = SHIPPED_MODEL if source is None or source == SHIPPED_MODEL.stem else source
        tensors, metadata = read_safetensors(path, FORMAT, FORMAT_VERSION)
        # Building a network must not move the user's random numbers.
        with torch.inference_mode(False), torch.device("cpu"), torch.random.fork_rng(devices=[]):
            network = cls().float().to_empty(device="cpu")  # Accelerate may have built it with no memory.
            try:
                network.load_state_dict(tensors)
            except RuntimeError as error:
                raise FileError(path, "does not hold AutoEnhance's layers; train it again") from error
        if network.checksum() != metadata.get("checksum"):
            raise FileError(path, "is damaged, as its checksum shows; copy it again, or train it again")
        return network.eval().requires_grad_(False)


def _thumbnail(planes: Tensor) -> Tensor:
    """Return the colours as they are and at an even exposure, the burnt-out share, and the texture."""
    grey, is_burnt = planes[:, GREY, None], smoothstep(planes[:, BRIGHTEST, None], 0.92, 1.0)
    cell, fine = (
        planes.shape[2] // THUMBNAIL_SIDE,
        torch.cat([planes[:, RGB], grey, grey * grey, is_burnt], 1),
    )
    rgb, mean, square, burnt = F.avg_pool2d(fine, cell).split([3, 1, 1, 1], 1)
    level = mean.mean((2, 3), keepdim=True) + FLOOR
    variance = (square - mean * mean) / (1 - cell**-2)  # Bessel's correction makes cells of any size agree.
    texture = (variance + 1e-5).sqrt() / level
    return torch.cat([4 * rgb - 2, 4 * rgb / (rgb + level) - 2, 2 * burnt, 6 * texture.tanh()], 1)


def _shifted(thumbnail: Tensor) -> Tensor:
    """Stack shifted and mirrored copies. Strides make each look different, but their mean is steady."""
    margin = max(_OFFSETS) // 2
    padded = F.pad(thumbnail, (margin, margin + 1) * 2, "reflect")
    places = zip(_OFFSETS, sorted(_OFFSETS))
    copies = torch.stack([padded[..., y : y + THUMBNAIL_SIDE, x : x + THUMBNAIL_SIDE] for y, x in places])
    return torch.cat([copies, copies.flip(-1)])

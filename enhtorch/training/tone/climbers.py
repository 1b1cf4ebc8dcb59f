"""Hard negatives: what a filter and a free-form network make of a photo as they climb an earlier head."""

from collections.abc import Iterator

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from enhtorch.distortions.simulation.grading import s_curved
from enhtorch.distortions.simulation.kinds import simulate
from enhtorch.heads.base import ExplainingHead
from enhtorch.ops.ascent import ascend
from enhtorch.ops.rounding import to_unit
from enhtorch.training.recipes import Recipe, Sample, reduced
from enhtorch.training.tone.samples import SIDE, EditRecipe, edited
from enhtorch.tuning.flat_module import FlatModule

_STEPS = 5  # Each climb takes this many steps, and the picture after each is a sample.
# Each climb starts from an edit of one of these kinds.
_STARTS = ("original", "wrong_exposure", "unfinished", "unfinished_exposure")
_TOE = 0.01  # This is added before a power is taken, which keeps its slope finite at black.
_WIDTH = 12  # The channels of the network's hidden layer.
_REGIONS = 4  # The network's curves vary over a grid of this side.


class Grade(nn.Module):
    """A colour grade: a black point, a gain, a colour matrix, a gamma and an S-shaped curve."""

    rate = 0.22  # With this first step, five steps go well past any sensible picture.

    def __init__(self) -> None:
        super().__init__()
        self.tones, self.mixing = nn.Parameter(torch.zeros(4)), nn.Parameter(torch.zeros(3, 3))

    def forward(self, image: Tensor) -> Tensor:
        black, gain, gamma, contrast = self.tones
        image = (image - black / 8) * gain.exp()
        image = (image + torch.einsum("ij,njhw->nihw", self.mixing / 10, image)).clamp(0, 1)
        return s_curved((image + _TOE) ** gamma.exp() - _TOE ** gamma.exp(), contrast.tanh())


class FreeForm(nn.Module):
    """Curves for each channel and region, and then two convolutions that can draw any texture."""

    rate = 0.2  # With this first step, five steps leave blotches and patterns.

    def __init__(self) -> None:
        super().__init__()
        self.lift = nn.Parameter(torch.zeros(()))
        self.local = nn.Parameter(torch.zeros(1, 3, _REGIONS, _REGIONS))
        self.first = nn.Conv2d(3, _WIDTH, 3, padding=1, padding_mode="replicate").requires_grad_(False)
        self.last = nn.Parameter(torch.zeros(3, _WIDTH, 3, 3))

    def forward(self, image: Tensor) -> Tensor:
        steepness = (self.lift + F.interpolate(self.local, image.shape[2:], mode="bilinear") / 4).tanh()
        for _ in range(2):
            image = image + steepness * image * (1 - image)
        return image + F.conv2d(F.silu(self.first(4 * image - 2)), self.last / 150, padding=1)


_CLIMBERS: dict[str, type[Grade | FreeForm]] = {"grade": Grade, "free_form": FreeForm}


class ClimbRecipe(Recipe):
    """Its rows are like those of `edits`. A sample's name is CLIMBER/STEP.

    Args:
        head: the head that is climbed.
        checksum: that head's checksum, which keeps its samples apart in the cache.
        device: where the climbs run. Workers cannot use a GPU, so with one there must be none.
    """

    count = len(_CLIMBERS) * _STEPS

    def __init__(self, edits: EditRecipe, head: ExplainingHead, checksum: str, device: torch.device) -> None:
        super().__init__(edits.settings | {"climbed": checksum}, edits.features)
        self.seed, self.head, self.device = edits.seed, head.requires_grad_(False).to(device), device

    def names(self, digest: str) -> list[str]:
        return [f"{climber}/{step}" for climber in _CLIMBERS for step in range(1, _STEPS + 1)]

    def samples(self, photo: Tensor, digest: str, names: list[str]) -> Iterator[Sample]:
        photo, pictures = reduced(photo, SIDE), []
        for number, kind in enumerate(_CLIMBERS.values(), 1):
            seed = int(digest, 16) // len(_STARTS) ** number
            start, _ = simulate(photo, _STARTS[seed % len(_STARTS)], (self.seed, seed), [0])
            with torch.random.fork_rng(devices=[]):
                torch.default_generator.manual_seed(seed % 2**63)
                climber = kind().to(self.device)
            pictures += self._climb(climber, to_unit(start.to(self.device)))
        by_name = dict(zip(self.names(digest), pictures, strict=True))
        return (edited(by_name[name], photo) for name in names)

    def _climb(self, climber: Grade | FreeForm, start: Tensor) -> list[Tensor]:
        render, pictures = FlatModule(climber, start.device), []

        def objective(point: Tensor) -> Tensor:
            assert self.features is not None
            picture = render(point, start)
            pictures.append(picture.detach().cpu())
            return self.head.logits(self.features(picture))

        ascend(objective, render.start[None], _STEPS, climber.rate, *render.limits(None))
        return pictures[1:]

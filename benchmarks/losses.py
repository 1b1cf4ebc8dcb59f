"""The network of examples/low_light.py under each loss, as PSNR / SSIM against the truth.

    python benchmarks/losses.py [--whole TRAIN TEST]... [--crops TRAIN TEST]... [--loss NAME]...
                                [--steps 500] [--batch 4] [--seeds 3] [--half] [--sheets FOLDER]

TRAIN and TEST have the subfolders `input` and `truth`. Only the loss `l1` sees TRAIN's truths. With --whole,
the network trains on whole photos at 128x128, and with --crops on 96x96 crops of a short side of 256.
Test photos have that short side. Names such as scene_-1.5.png are grouped by their exposure.
The two losses that run the backbone get one seed.
"""

import argparse
import functools
import runpy
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import torch
from common import exposure_groups, fidelity, optimised, print_table
from torch import Tensor, nn
from torch.nn import functional as F
from zero_dce import zero_dce_loss

import enhtorch
from enhtorch.jobs.reports.sheets import tile, write_sheet
from enhtorch.ops.resize import resized

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples/low_light.py"))
WHOLE = (128, 128)  # Whole photos are trained on at this size.
CROP = 96  # The side of a crop.
RULE_MEAN = 0.42  # The rule of one line moves every photo's mean here.
LEVELS = (
    0.35,
    0.4,
    0.45,
    0.5,
    0.6,
    0.7,
)  # Zero-DCE gets the level that does best on the test photos.
Groups = dict[str, list[tuple[Tensor, Tensor]]]


class Loss(NamedTuple):
    """How one row of the table is trained.

    Attributes:
        target: it makes a picture from a whole input and its truth. That is cropped with the input.
        value: it takes the network, a batch of inputs and their targets.
    """

    target: Callable[[Tensor, Tensor], Tensor]
    value: Callable[[nn.Module, Tensor, Tensor], Tensor]
    network: str = "Network"
    is_slow: bool = False


def by_rule(source: Tensor) -> Tensor:
    """Move the mean to RULE_MEAN, half by a gamma and half by a gain."""
    mean = source.mean().clamp(1e-3, 0.99)
    bent = source ** ((mean * RULE_MEAN).sqrt().log() / mean.log())
    return (bent * RULE_MEAN / bent.mean()).clamp(0, 1)


def zero_dce(level: float) -> Loss:
    """Its losses need its own kind of network: curves, with no convolutions after them."""
    return Loss(lambda x, _: x, lambda net, x, _: zero_dce_loss(net(x), x, net.steepness, level), "Curves")


def losses(dtype: torch.dtype) -> dict[str, Loss]:
    def guarded(score: object, is_slow: bool = False) -> Loss:
        loss = enhtorch.GuardedLoss(score)
        return Loss(lambda x, _: loss.repair(x), lambda net, x, y: loss(net(x), x, target=y), is_slow=is_slow)

    def l1(network: nn.Module, source: Tensor, target: Tensor) -> Tensor:
        return F.l1_loss(network(source), target)

    plain, plus = enhtorch.BIQMELoss(), enhtorch.BIQMEPlusLoss()
    deep = enhtorch.BIQMEDeepLoss(backbone_dtype=dtype)
    return {
        "rule": Loss(lambda x, _: by_rule(x), l1),
        "zero-dce": zero_dce(0.6),
        "BIQMELoss": Loss(lambda x, _: x, lambda net, x, _: plain(net(x), x)),
        "BIQMEPlusLoss": Loss(lambda x, _: plus.repair(x), lambda net, x, y: plus(net(x), repaired=y)),
        "BIQMEDeepLoss": Loss(lambda x, _: x, lambda net, x, _: deep(net(x), x), is_slow=True),
        "guarded": guarded(None),
        "guarded-biqme": guarded("biqme"),
        "guarded-tone": guarded(enhtorch.BIQMEDeep("biqme-tone", backbone_dtype=dtype), is_slow=True),
        "l1": Loss(lambda _, truth: truth, l1),
    }


def examples(folder: str, loss: Loss, is_whole: bool) -> Iterator[Tensor]:
    """Yield each input stacked on its target."""
    for pairs in groups_in(folder).values():
        for source, truth in pairs:
            pair = torch.cat([source, loss.target(source, truth)])
            yield resized(pair, WHOLE).clamp(0, 1) if is_whole else pair


def trained(loss: Loss, pairs: list[Tensor], side: int, steps: int, batch: int, seed: int) -> nn.Module:
    def crop(pair: Tensor) -> Tensor:
        top, left = (int(torch.randint(length - side + 1, ())) for length in pair.shape[2:])
        return pair[..., top : top + side, left : left + side]

    def step(network: nn.Module) -> Tensor:
        crops = [crop(pairs[i]) for i in torch.randint(len(pairs), (batch,))]
        return loss.value(network, *torch.stack(crops, 1))

    torch.manual_seed(seed)
    return optimised(EXAMPLE[loss.network](), step, steps)


def figures(network: nn.Module, groups: Groups) -> Tensor:
    """Return the mean PSNR and SSIM of each group."""
    each = ([fidelity(network(x).clamp(0, 1), truth) for x, truth in pairs] for pairs in groups.values())
    return torch.stack([torch.tensor(values).mean(0) for values in each])


def row(name: str, networks: list[nn.Module], groups: Groups) -> list[str]:
    """Each cell has the means over the seeds, and half the span of the PSNR."""
    found = torch.stack([figures(network, groups) for network in networks], 1)
    cells = [(*seeds.mean(0), (seeds[:, 0].max() - seeds[:, 0].min()) / 2) for seeds in found]
    return [name, *("{:.2f} / {:.3f} ±{:.2f}".format(*cell) for cell in cells)]


def compare(train: str, test: str, is_whole: bool, options: argparse.Namespace) -> None:
    known, groups = losses(torch.bfloat16 if options.half else torch.float32), groups_in(test)
    networks: dict[str, list[nn.Module]] = {"input": [nn.Identity()]}
    for name in options.loss or known:
        loss, pairs = known[name], list(examples(train, known[name], is_whole))
        run = functools.partial(
            trained,
            pairs=pairs,
            side=WHOLE[0] if is_whole else CROP,
            steps=options.steps,
            batch=options.batch,
        )
        if name == "zero-dce":
            level = max(LEVELS, key=lambda level: figures(run(zero_dce(level), seed=0), groups)[:, 0].mean())
            name, loss = f"{name} at {level}", zero_dce(level)
        networks[name] = [run(loss, seed=seed) for seed in range(1 if loss.is_slow else options.seeds)]
    print_table([test, *groups], (row(name, seeds, groups) for name, seeds in networks.items()))
    if options.sheets:
        inputs = [image for pairs in groups.values() for image, _ in pairs]
        shown = inputs[:: -(-len(inputs) // 6)]
        sheet = [[tile(seeds[0](x)[0], name) for x in shown] for name, seeds in networks.items()]
        write_sheet(Path(options.sheets, f"{Path(test).absolute().parent.name}.jpg"), sheet)


groups_in = functools.cache(exposure_groups)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    for kind in ("--whole", "--crops"):
        parser.add_argument(kind, nargs=2, action="append", default=[], metavar=("TRAIN", "TEST"))
    parser.add_argument("--loss", action="append", help="a row of the table, such as guarded-tone")
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--batch", type=int, default=4)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--half", action="store_true", help="run the score's backbone in bfloat16")
    parser.add_argument("--sheets", help="draw a few test photos of each set under each loss here")
    options = parser.parse_args()
    for sets, is_whole in ((options.whole, True), (options.crops, False)):
        for train, test in sets:
            compare(train, test, is_whole, options)


if __name__ == "__main__":
    main()

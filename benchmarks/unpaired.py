"""The network of examples/unpaired.py under each loss, as PSNR and SSIM against the truth.

    python benchmarks/unpaired.py TRAIN TEST [--loss NAME]... [--steps 300] [--half] [--sheet FILE]

TRAIN and TEST have the subfolders `input` and `truth`. Only the losses with L1 see a truth, and only that of
20 pairs. Test photos have a short side of 256. Names such as scene_-1.5.png are grouped by their exposure.
"""

import argparse
import runpy
from collections.abc import Callable
from pathlib import Path

import torch
from common import exposure_groups, mean_fidelity, optimised, print_table
from torch import Tensor, nn
from torch.nn import functional as F
from zero_dce import zero_dce_loss

import enhtorch
from enhtorch.plots.sheets import tile, write_sheet

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples/unpaired.py"))
PAIRS = 20  # So few pairs are cheap to make by hand.
UNPAIRED_WEIGHT = 0.1  # L1 is about a tenth as large as BIQMEDeepLoss's changes. It was not tuned.
Step = Callable[[nn.Module], Tensor]


def steps_by_loss(train: Path, dtype: torch.dtype) -> dict[str, Step]:
    """Return, for each loss, the function that draws a batch and gives its loss."""
    paths = enhtorch.list_images(train / "input")
    paths = [paths[row] for row in torch.randperm(len(paths), generator=torch.Generator().manual_seed(0))]
    inputs = torch.stack([EXAMPLE["reduced"](path) for path in paths])
    truths = torch.stack([EXAMPLE["reduced"](train / "truth" / Path(path).name) for path in paths[:PAIRS]])

    def unpaired(loss: Callable[[Tensor, Tensor], Tensor], network: nn.Module, first: int = 0) -> Tensor:
        source = inputs[torch.randint(first, len(inputs), (EXAMPLE["BATCH"],))] / 255
        return loss(network(source), source)

    def paired(network: nn.Module) -> Tensor:
        rows = torch.randint(PAIRS, (EXAMPLE["BATCH"],))
        return F.l1_loss(network(inputs[rows] / 255), truths[rows] / 255)

    deep, plus = enhtorch.BIQMEDeepLoss(backbone_dtype=dtype), enhtorch.BIQMEPlusLoss()
    guards = enhtorch.BIQMEPlusLoss(quality_weight=0)
    return {
        "guards": lambda network: unpaired(guards, network),
        "plus": lambda network: unpaired(plus, network),
        "zero-dce": lambda network: unpaired(lambda *pair: zero_dce_loss(*pair, network.steepness), network),
        "deep": lambda network: unpaired(deep, network),
        "l1": paired,
        "l1+deep": lambda network: paired(network) + UNPAIRED_WEIGHT * unpaired(deep, network, PAIRS),
    }


def trained(step: Step, steps: int) -> nn.Module:
    torch.manual_seed(0)
    return optimised(EXAMPLE["Network"](), step, steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("train", type=Path)
    parser.add_argument("test", type=Path)
    parser.add_argument("--loss", action="append", help="guards, plus, zero-dce, deep, l1 or l1+deep")
    parser.add_argument("--steps", type=int, default=300)
    parser.add_argument("--half", action="store_true", help="run the score's backbone in bfloat16")
    parser.add_argument("--sheet", help="draw a few test images under each loss here")
    options = parser.parse_args()
    losses = steps_by_loss(options.train, torch.bfloat16 if options.half else torch.float32)
    networks = {"input": nn.Identity()} | {
        name: trained(losses[name], options.steps) for name in options.loss or losses
    }
    groups = exposure_groups(options.test)
    rows = [
        [name, *(mean_fidelity(network, pairs) for pairs in groups.values())]
        for name, network in networks.items()
    ]
    print_table(["PSNR / SSIM", *groups], rows)
    if options.sheet:
        inputs = [image for pairs in groups.values() for image, _ in pairs]
        shown = inputs[:: -(-len(inputs) // 7)]
        write_sheet(options.sheet, [[tile(net(x)[0], name) for x in shown] for name, net in networks.items()])


if __name__ == "__main__":
    main()

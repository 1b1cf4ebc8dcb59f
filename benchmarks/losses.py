"""The network of examples/low_light.py under each loss, as PSNR / SSIM against the truth.

    python benchmarks/losses.py TRAIN TEST [--loss NAME]... [--seeds 1] [--steps 800] [--hazed] [--sheet FILE]

TRAIN and TEST have the subfolders `input` and `truth`. Only the losses with L1 see TRAIN's truth.
With --hazed, TRAIN is a folder of good photos, and simulated haze makes the inputs.
"""

import argparse
import runpy
from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from common import JUDGES, fidelity, judged, optimised, pairs_in, photos_in, print_table
from torch import Tensor, nn
from torch.nn import functional as F

import enhtorch
from enhtorch.distortions.simulation.kinds import simulate
from enhtorch.plots.sheets import tile, write_sheet

EXAMPLE = runpy.run_path(str(Path(__file__).parent.parent / "examples/low_light.py"))
Loss = Callable[[Tensor, Tensor, Tensor], Tensor]
_PLUS = enhtorch.BIQMEPlusLoss()
_BIQME = enhtorch.BIQMELoss()
_GUARDS = enhtorch.BIQMEPlusLoss(quality_weight=0)
LOSSES: dict[str, Loss] = {
    "plus": lambda output, source, truth: _PLUS(output, source),
    "guards": lambda output, source, truth: _GUARDS(output, source),
    "biqme": lambda output, source, truth: _BIQME(output, source),
    "l1": lambda output, source, truth: F.l1_loss(output, truth),
    "l1+plus": lambda output, source, truth: F.l1_loss(output, truth) + 0.2 * _PLUS(output),
}


def crop(pair: tuple[Tensor, Tensor]) -> Tensor:
    side = EXAMPLE["CROP"]
    top, left = (int(torch.randint(length - side + 1, ())) for length in pair[0].shape[2:])
    return torch.cat([image[..., top : top + side, left : left + side] for image in pair])


def trained(name: str, pairs: list[tuple[Tensor, Tensor]], steps: int, seed: int) -> nn.Module:
    torch.manual_seed(seed)

    def step(network: nn.Module) -> Tensor:
        source, truth = torch.stack(
            [crop(pairs[i]) for i in torch.randint(len(pairs), (EXAMPLE["BATCH"],))], 1
        )
        return LOSSES[name](network(source), source, truth)

    return optimised(EXAMPLE["Network"](), step, steps)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("train")
    parser.add_argument("test")
    parser.add_argument("--loss", action="append", choices=list(LOSSES))
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--steps", type=int, default=800)
    parser.add_argument("--hazed", action="store_true")
    parser.add_argument("--sheet", help="draw the first test images under each loss here")
    options = parser.parse_args()
    if options.hazed:
        pairs = [
            (simulate(x[0], "haze", [i], [0])[0] / 255, x) for i, x in enumerate(photos_in(options.train))
        ]
    else:
        pairs = pairs_in(options.train)
    test, rows, sheet = pairs_in(options.test), [], {}

    def add(name: str, network: Callable[[Tensor], Tensor]) -> None:
        results = [(network(x).clamp(0, 1), truth) for x, truth in test]
        rows.append([name, *np.mean([[*fidelity(*p), *judged(p[0])] for p in results], 0).tolist()])
        sheet[name] = [tile(result[0], name) for result, _ in results[:6]]

    add("input", lambda x: x)
    for name in options.loss or list(LOSSES):
        for seed in range(options.seeds):
            add(f"{name}, seed {seed}", trained(name, pairs, options.steps, seed))
    print_table([f"mean of {len(test)}", "PSNR", "SSIM", *JUDGES], rows, 3)
    if options.sheet:
        write_sheet(options.sheet, list(sheet.values()))


if __name__ == "__main__":
    main()

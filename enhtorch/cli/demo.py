from pathlib import Path
from typing import TYPE_CHECKING

import click

from enhtorch.cli import common
from enhtorch.runtime.progress import progress

if TYPE_CHECKING:
    from torch import Tensor

_STEPS = 120


@click.command(short_help="Score, enhance and train on sample photos.")
@click.option("--output", type=common.FOLDER, default="enhtorch-demo", help="The folder for demo.png.")
@common.device
def demo(output: Path, device: str | None) -> None:
    """Damage three sample photos, repair them with AutoEnhance and GuardedLoss, and score the results."""
    import torch

    import enhtorch
    from enhtorch.evaluation.display import aligned
    from enhtorch.heads.plus import FAULTS
    from enhtorch.io.images.samples import sample_photos
    from enhtorch.jobs.reports.sheets import tile, write_sheet
    from enhtorch.jobs.score.summary import verdict
    from enhtorch.ops.resize import rescale

    chosen, metric = common.working_device(device), enhtorch.BIQMEPlus()
    common.say(f"model: {metric.model}, on {chosen}")
    if chosen.type == "cpu":
        common.say("the very first run also builds the CPU kernels, which can take a minute")
    grain = torch.Generator().manual_seed(0)
    spoilers = {
        "night": lambda x: 0.14 * x**1.4 + 0.005 * torch.randn(x.shape, generator=grain),
        "haze": lambda x: 0.42 + 0.45 * x,
        "dull": lambda x: 0.55 * x**1.6,
    }
    table, sheet = [], []
    for path, (fault, spoil) in progress(zip(sample_photos(), spoilers.items()), len(spoilers)):
        photo = enhtorch.read_image(path)[None]
        photo = rescale(photo, 240 / min(photo.shape[2:]))
        spoilt = spoil(photo).clamp(0, 1).to(chosen)
        versions = {"original": photo.to(chosen), "spoilt": spoilt}
        versions |= {"AutoEnhance": enhtorch.AutoEnhance()(spoilt), "trained on the loss": _trained(spoilt)}
        images = torch.cat(list(versions.values()))
        scores, faults = metric(images).tolist(), torch.stack(list(metric.explain(images).values()), 1)
        cells = [f"{s:.2f} {verdict(dict(zip(FAULTS, row)), s)}" for s, row in zip(scores, faults.tolist())]
        table.append([f"{path.stem}, {fault}", *cells])
        sheet.append([tile(image, f"{name}: {cell}") for image, name, cell in zip(images, versions, cells)])
    click.echo(aligned([["BIQMEPlus", *versions], *table]))
    write_sheet(output / "demo.png", sheet)
    common.say(f"the pictures are in {output / 'demo.png'}")


def _trained(image: "Tensor") -> "Tensor":
    """Return the result of a learnable layer, which sees this image and GuardedLoss, and no truth."""
    import torch

    import enhtorch
    from enhtorch.ops.resize import pool

    layers, loss = enhtorch.Levels(black=0.05).to(image.device), enhtorch.GuardedLoss("biqme-plus")
    clean = enhtorch.functional.denoise(image)
    small, target = pool(clean, 3), pool(loss.repair(image), 3)
    optimiser = torch.optim.Adam(layers.parameters(), 0.06, (0.8, 0.9))
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, _STEPS)
    for _ in range(_STEPS):
        optimiser.zero_grad()
        loss(layers(small), small, target=target).backward()
        optimiser.step()
        schedule.step()
    return layers(clean).detach()

"""A network that learns to enhance from BIQMEPlusLoss alone. It never sees a clean target.

    python examples/low_light.py train DARK_PHOTOS --output runs/low-light [--devices 4]
    python examples/low_light.py apply runs/low-light/last.ckpt MORE_PHOTOS --output brightened

The same code learns from hazy or dull photos.
"""

import dataclasses
import itertools
from pathlib import Path
from typing import Any

import click
import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

import enhtorch
from enhtorch.cli.common import FOLDER, listed_images, plain_errors, refuse_existing, say
from enhtorch.io.images.encoding import write_photo
from enhtorch.io.images.photo import as_samples, as_tensor
from enhtorch.io.images.reading import read_photo
from enhtorch.io.outputs import plan_outputs
from enhtorch.ops.rounding import to_unit
from enhtorch.plots.sheets import tile, write_sheet
from enhtorch.scoring.devices import pick_device

CROP, BATCH = 160, 4


class Network(nn.Module):
    """Four convolutions. They see the image with its contrast made standard, and how dark and flat it was."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        *hidden, last = (
            nn.Conv2d(inputs, outputs, 3, padding=reach, dilation=reach, padding_mode="replicate")
            for (inputs, outputs), reach in zip(itertools.pairwise((5, width, width, width, 3)), (1, 2, 1, 1))
        )
        nn.init.zeros_(last.weight)
        self.layers = nn.Sequential(*(part for layer in hidden for part in (layer, nn.SiLU())), last)

    def forward(self, image: Tensor) -> Tensor:
        deviation, mean = torch.std_mean(image, (1, 2, 3), keepdim=True)
        standard = ((image - mean) / (deviation + 0.01)).asinh()
        hints = [((value + 0.01).log() / 2 + 1).expand_as(image[:, :1]) for value in (mean, deviation)]
        return 0.45 + 0.2 * standard + self.layers(torch.cat([standard, *hints], 1))


class LowLight(lightning.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.network, self.loss = Network(), enhtorch.BIQMEPlusLoss()

    def forward(self, image: Tensor) -> Tensor:
        return self.network(image).clamp(0, 1)

    def training_step(self, dark: Tensor) -> Tensor:
        parts = self.loss.parts(self.network(dark), source=dark)
        self.log_dict(parts, prog_bar=True)
        return sum(parts.values())

    def configure_optimizers(self) -> dict[str, Any]:
        optimiser = torch.optim.Adam(self.network.parameters(), 3e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Crops(Dataset[Tensor]):
    """Not resized, since the network must see the noise as it is."""

    def __init__(self, paths: list[str], length: int) -> None:
        self.paths, self.length = paths, length

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> Tensor:
        photo = enhtorch.read_image(self.paths[index % len(self.paths)])
        photo = photo.tile(1, *(-(-CROP // side) for side in photo.shape[1:]))  # A small photo is repeated.
        top, left = (int(torch.randint(side - CROP + 1, ())) for side in photo.shape[1:])
        return photo[:, top : top + CROP, left : left + CROP]


class BeforeAndAfter(lightning.Callback):
    """Draws a few photos now and then, with their scores."""

    def __init__(self, paths: list[str], folder: Path, every: int) -> None:
        self.paths, self.folder, self.every, self.metric = paths, folder, every, enhtorch.BIQMEPlus()

    @torch.no_grad()
    def on_train_batch_end(self, trainer: lightning.Trainer, model: Any, *batch: Any) -> None:
        if trainer.is_global_zero and (trainer.max_steps - trainer.global_step) % self.every == 0:
            before = [
                enhtorch.read_image(path)[None, :, :1024, :1024].to(model.device) for path in self.paths
            ]
            rows = [
                [tile(x[0], f"{name}: {float(self.metric(x)):.2f}") for x in images]
                for name, images in (("before", before), ("after", map(model, before)))
            ]
            write_sheet(self.folder / f"step-{trainer.global_step:06}.jpg", rows)


@click.group(help=__doc__)
def main() -> None:
    pass


@main.command()
@click.argument("photos")
@click.option("--output", type=FOLDER, default="runs/low-light")
@click.option("--steps", type=click.IntRange(1), default=800)
@click.option("--devices", default="auto", help="How many GPUs, or CPU processes.")
@click.option("--workers", type=click.IntRange(0), default=2)
def train(photos: str, output: Path, steps: int, devices: str, workers: int) -> None:
    """Train on the photos, and write last.ckpt, metrics.csv and pictures."""
    lightning.seed_everything(0, workers=True)
    paths = [found.path for found in listed_images([photos], exclude=output)]
    refuse_existing([output / "last.ckpt"], "choose another --output")
    every = max(1, steps // 4)
    trainer = lightning.Trainer(
        max_steps=steps,
        devices=devices,
        gradient_clip_val=1.0,
        logger=CSVLogger(output, name="", version=""),
        log_every_n_steps=min(10, steps),
        callbacks=[
            BeforeAndAfter(paths[:: -(-len(paths) // 4)], output, every),
            ModelCheckpoint(output, "latest", every_n_train_steps=every),
        ],
    )
    crops = Crops(paths, max(len(paths), BATCH * steps))
    trainer.fit(LowLight(), DataLoader(crops, BATCH, shuffle=True, num_workers=workers))
    trainer.save_checkpoint(output / "last.ckpt", weights_only=True)


@main.command()
@click.argument("checkpoint", type=click.Path(exists=True, dir_okay=False))
@click.argument("photos")
@click.option("--output", type=FOLDER, required=True)
@torch.no_grad()
def apply(checkpoint: str, photos: str, output: Path) -> None:
    """Enhance the photos with a trained network. Their depth and metadata are kept."""
    model = LowLight.load_from_checkpoint(checkpoint, "cpu").to(pick_device()).eval()
    outputs = plan_outputs(listed_images([photos], exclude=output), output)
    refuse_existing(outputs.values(), "choose another --output")
    for path, result in outputs.items():
        photo = read_photo(path)
        enhanced = model(to_unit(as_tensor(photo.colour))[None].expand(-1, 3, -1, -1).to(model.device))[0]
        enhanced = enhanced.mean(0, keepdim=True) if photo.colour.shape[2] == 1 else enhanced
        write_photo(result, dataclasses.replace(photo, colour=as_samples(enhanced, photo.colour)))
    say(f"wrote {len(outputs)} photos to {output}")


if __name__ == "__main__":
    with plain_errors():
        main()

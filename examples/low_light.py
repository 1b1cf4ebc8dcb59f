"""A network that learns to enhance from BIQMEPlusLoss alone. It never sees a clean target.

    python examples/low_light.py train DARK_PHOTOS --output runs/low-light [--devices 4]
    python examples/low_light.py apply runs/low-light/last.ckpt MORE_PHOTOS --output brightened

The same code learns from hazy or dull photos.
"""

import itertools
import sys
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

CROP = 160  # The side of a training crop.
BATCH = 4  # The number of crops in a step.
FOLDER = click.Path(file_okay=False, path_type=Path)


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
    """Now and then, draws crops of a few photos above their results."""

    def __init__(self, paths: list[str], folder: Path, every: int) -> None:
        self.crops = torch.stack(list(map(Crops(paths, 4).__getitem__, range(4))))
        self.folder = folder
        self.every = every

    @torch.no_grad()
    def on_train_batch_end(self, trainer: lightning.Trainer, model: Any, *batch: Any) -> None:
        if trainer.is_global_zero and (trainer.max_steps - trainer.global_step) % self.every == 0:
            rows = [
                torch.cat(list(images), 2)
                for images in (self.crops, model(self.crops.to(model.device)).cpu())
            ]
            enhtorch.write_image(self.folder / f"step-{trainer.global_step:06}.jpg", torch.cat(rows, 1))


def refuse_existing(*outputs: Path) -> None:
    for output in filter(Path.exists, outputs):
        raise enhtorch.InputError(f"{output}: exists; choose another --output")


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
    paths = enhtorch.list_images(photos, exclude=output)
    refuse_existing(output / "last.ckpt")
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
    model = LowLight.load_from_checkpoint(checkpoint, "cuda" if torch.cuda.is_available() else "cpu").eval()
    root = Path(photos) if Path(photos).is_dir() else Path(photos).parent
    outputs = {
        path: output / Path(path).relative_to(root) for path in enhtorch.list_images(photos, exclude=output)
    }
    refuse_existing(*outputs.values())
    for path, result in outputs.items():
        enhtorch.write_image(result, model(enhtorch.read_image(path)[None].to(model.device))[0], like=path)
    click.echo(f"wrote {len(outputs)} photos to {output}", err=True)


if __name__ == "__main__":
    try:
        main()
    except enhtorch.InputError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(2)

"""A network that learns to enhance from GuardedLoss alone. It needs a folder of photos, and no truths.

    python examples/low_light.py train DARK_PHOTOS --output runs/low-light [--devices 4]
    python examples/low_light.py apply runs/low-light/last.ckpt MORE_PHOTOS --output brightened

The same code learns from hazy, underwater or overexposed photos. With `--score biqme-tone`, a score
refines the tones; that needs the `deep` extra, and pays where a crop holds much of its photo.
"""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click
import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger
from torch import Tensor, nn
from torch.nn import functional as F
from torch.utils.data import DataLoader, Dataset

import enhtorch

CROP = 160  # The side of a training crop.
BATCH = 4  # The number of crops in a step.
THUMBNAIL = 32  # The curves are chosen at this size, so they vary slowly.
BENDS = 5  # The curve is applied this many times. Each time can double the darkest tones.
FOLDER = click.Path(file_okay=False, path_type=Path)


class Curves(nn.Module):
    """It reads a thumbnail, and gives each place a curve for each channel, as Zero-DCE does."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.local = nn.Conv2d(6, width, 3, padding=1, padding_mode="replicate")
        self.whole = nn.Sequential(nn.Linear(2 * width + 6, width), nn.SiLU(), nn.Linear(width, width))
        self.last = nn.Conv2d(width, 7, 1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)  # It starts as the identity.

    def forward(self, image: Tensor) -> Tensor:
        small = F.adaptive_avg_pool2d(image, THUMBNAIL)
        small = torch.cat([4 * small - 2, (small + 0.01).log() + 1], 1)
        local = F.silu(self.local(small))
        whole = self.whole(torch.cat([*torch.std_mean(local, (2, 3)), small.mean((2, 3))], 1))
        maps = self.last(F.silu(whole[..., None, None] + local / 8))
        lift, tint, contrast = F.interpolate(maps, image.shape[2:], mode="bilinear").split([1, 3, 3], 1)
        self.steepness = (lift + tint / 4).tanh()
        for _ in range(BENDS):
            image = image + self.steepness * image * (1 - image)
        return image + contrast.tanh() * image * (1 - image) * (2 * image - 1)


class Network(nn.Module):
    """The curves, and then three convolutions that can smooth the noise away, or draw any texture."""

    def __init__(self, width: int = 12) -> None:
        super().__init__()
        first, second, last = (
            nn.Conv2d(inputs, outputs, 3, padding=reach, dilation=reach, padding_mode="replicate")
            for inputs, outputs, reach in ((7, width, 1), (width, width, 2), (width, 4, 1))
        )
        for parameter in last.parameters():
            nn.init.zeros_(parameter)
        self.curves, self.detail = Curves(), nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)

    def forward(self, image: Tensor) -> Tensor:
        smooth = toned = self.curves(image)
        for _ in range(2):
            smooth = F.avg_pool2d(smooth, 3, 1, 1, count_include_pad=False)
        grain, lift = toned - smooth, (toned - image).mean(1, keepdim=True)  # More lift means more noise.
        drawn, kept = self.detail(torch.cat([2 * smooth - 1, 10 * grain, 2 * lift], 1)).split([3, 1], 1)
        return smooth + (1 + kept.tanh()) * grain + drawn / 8


class LowLight(lightning.LightningModule):
    def __init__(self, score: str | None = None) -> None:
        super().__init__()
        self.network, self.loss = Network(), enhtorch.GuardedLoss(score)

    def forward(self, image: Tensor) -> Tensor:
        return self.network(image).clamp(0, 1)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        dark, target = batch
        parts = self.loss.parts(self.network(dark), dark, target=target)
        self.log_dict(parts, prog_bar=True)
        return sum(parts.values())

    def configure_optimizers(self) -> dict[str, Any]:
        optimiser = torch.optim.Adam(self.network.parameters(), 3e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Crops(Dataset[tuple[Tensor, Tensor]]):
    """Random crops and their targets. They are not resized, so that the network sees the noise as it is."""

    def __init__(self, paths: list[str], length: int, repair: Callable[[Tensor], Tensor]) -> None:
        self.paths, self.length, self.repair = paths, length, repair

    def __len__(self) -> int:
        return self.length

    def __getitem__(self, index: int) -> tuple[Tensor, Tensor]:
        photo = enhtorch.read_image(self.paths[index % len(self.paths)])
        pair = torch.cat([photo, self.repair(photo)])  # Only the whole photo shows how dark it is.
        pair = pair.tile(1, *(-(-CROP // side) for side in pair.shape[1:]))  # A small photo is repeated.
        top, left = (int(torch.randint(side - CROP + 1, ())) for side in pair.shape[1:])
        dark, target = pair[:, top : top + CROP, left : left + CROP].chunk(2)
        return dark, target


class BeforeAndAfter(lightning.Callback):
    """Now and then, draws crops of a few photos above their results."""

    def __init__(self, crops: Crops, folder: Path, every: int) -> None:
        self.crops = torch.stack([crops[i * len(crops.paths) // 4][0] for i in range(4)])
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
@click.option("--score", help="A blind metric, such as biqme-tone.")
@click.option("--devices", default="auto", help="How many GPUs, or CPU processes.")
@click.option("--workers", type=click.IntRange(0), default=2)
def train(photos: str, output: Path, steps: int, score: str | None, devices: str, workers: int) -> None:
    """Train on the photos, and write last.ckpt, metrics.csv and pictures."""
    lightning.seed_everything(0, workers=True)
    paths = enhtorch.list_images(photos, exclude=output)
    refuse_existing(output / "last.ckpt")
    model, every = LowLight(score), max(1, steps // 4)
    crops = Crops(paths, max(len(paths), BATCH * steps), model.loss.repair)
    trainer = lightning.Trainer(
        max_steps=steps,
        devices=devices,
        gradient_clip_val=1.0,
        logger=CSVLogger(output, name="", version=""),
        log_every_n_steps=min(10, steps),
        callbacks=[
            BeforeAndAfter(crops, output, every),
            ModelCheckpoint(output, "latest", every_n_train_steps=every),
        ],
    )
    trainer.fit(model, DataLoader(crops, BATCH, shuffle=True, num_workers=workers))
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

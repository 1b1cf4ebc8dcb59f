"""A low-light network that learns from BIQMELoss alone. It never sees a clean target.

    python examples/low_light.py PHOTOS --output runs/low-light

The photos are darkened at random. If yours are dark already, add --already-dark.
"""

import argparse
from pathlib import Path

import lightning
import skimage.data
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

import enhtorch
from enhtorch.io.paths import find_images
from enhtorch.plots.sheets import tile, write_sheet

CROP, BATCH = 128, 4


class Network(nn.Module):
    """Predicts a gain for each pixel and channel, from its neighbours and the image's mean brightness."""

    def __init__(self, width: int = 16) -> None:
        super().__init__()
        first, second, last = (
            nn.Conv2d(inputs, outputs, 3, padding=1, padding_mode="replicate")
            for inputs, outputs in ((4, width), (width, width), (width, 3))
        )
        nn.init.zeros_(last.weight)
        self.layers = nn.Sequential(first, nn.SiLU(), second, nn.SiLU(), last)

    def forward(self, image: Tensor) -> Tensor:
        brightness = image.mean((1, 2, 3), keepdim=True).expand_as(image[:, :1])
        return image * self.layers((torch.cat([image, brightness], 1) + 0.05).log() + 1).exp()


class LowLight(lightning.LightningModule):
    def __init__(self, bare: bool = False) -> None:
        super().__init__()
        self.network, self.bare = Network(), bare
        self.loss = enhtorch.BIQMELoss(good_score=None if bare else 0.95)

    def training_step(self, dark: Tensor) -> Tensor:
        parts = self.loss.parts(self.network(dark), source=None if self.bare else dark)
        self.log_dict(parts, prog_bar=True)
        return sum(parts.values())

    def configure_optimizers(self) -> dict[str, object]:
        optimiser = torch.optim.Adam(self.network.parameters(), 3e-3)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.trainer.max_steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}


class Crops(Dataset[Tensor]):
    def __init__(self, folder: str, darken: bool) -> None:
        self.paths, self.darken = [found.path for found in find_images([folder]).files], darken

    def __len__(self) -> int:
        return len(self.paths)

    def __getitem__(self, index: int) -> Tensor:
        # A crop must hold most of a scene, as the score judges whole photographs.
        photo = enhtorch.read_image(self.paths[index])[None]
        size = [round(side * 1.25 * CROP / min(photo.shape[2:])) for side in photo.shape[2:]]
        photo = nn.functional.interpolate(photo, size, mode="bilinear", antialias=True)[0]
        top, left = (int(torch.randint(side - CROP, ())) for side in size)
        crop = photo[:, top : top + CROP, left : left + CROP]
        return (0.3 + 0.7 * torch.rand(())) * crop ** (1 + torch.rand(())) if self.darken else crop


@torch.no_grad()
def show(network: Network, path: Path) -> None:
    """Draw the results on sample photos that were not trained on."""
    metric, rows = enhtorch.BIQME(), []
    for name in ("astronaut", "coffee", "chelsea"):
        original = torch.from_numpy(getattr(skimage.data, name)()).permute(2, 0, 1)[None] / 255
        dark = 0.5 * original**1.6
        rows.append([])
        for label, image in (("input", dark), ("output", network(dark).clamp(0, 1))):
            psnr = -10 * (image - original).square().mean().log10()
            rows[-1].append(tile(image[0], f"{label}: BIQME {float(metric(image)):.2f}, {psnr:.1f} dB"))
    write_sheet(path, list(zip(*rows)))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("photos")
    parser.add_argument("--output", type=Path, default=Path("runs/low-light"))
    parser.add_argument("--steps", type=int, default=600)
    parser.add_argument("--already-dark", action="store_true")
    parser.add_argument("--bare", action="store_true", help="use the score alone, to see it gamed")
    options = parser.parse_args()

    lightning.seed_everything(0)
    model = LowLight(options.bare)
    trainer = lightning.Trainer(
        max_steps=options.steps, gradient_clip_val=1.0, logger=False, enable_checkpointing=False
    )
    trainer.fit(model, DataLoader(Crops(options.photos, not options.already_dark), BATCH, shuffle=True))
    if trainer.is_global_zero:
        show(model.network.cpu(), options.output / "results.jpg")
        torch.save(model.network.state_dict(), options.output / "network.pt")
        print(f"wrote network.pt and results.jpg to {options.output}")


if __name__ == "__main__":
    main()

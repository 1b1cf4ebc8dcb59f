"""A network that learns exposure and contrast from BIQMEDeepLoss. It needs a folder of photos, and no pairs.

    python examples/unpaired.py PHOTOS --output runs/unpaired

The photos should be like those that it will repair: too dark, too bright or right. It writes the network's
state_dict as network.safetensors, and before-after.jpg.
"""

import sys
from pathlib import Path

import click
import safetensors.torch
import torch
from torch import Tensor, nn
from torch.nn import functional as F

import enhtorch

SIDE = 224  # Photos are trained on at this size, which is all that the score's backbone sees.
BATCH = 4  # The number of photos in a step.
_THUMBNAIL = 32  # The curves are chosen at this size, so they vary slowly and draw no texture.
_BENDS = 5  # The curve is applied this many times. Each time can double the darkest tones.


class Network(nn.Module):
    """It reads a thumbnail, and gives each place a curve for each channel, as Zero-DCE does."""

    def __init__(self, width: int = 32) -> None:
        super().__init__()
        self.local = nn.Conv2d(6, width, 3, padding=1, padding_mode="replicate")
        self.whole = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, width))
        self.last = nn.Conv2d(width, 5, 1)
        for parameter in self.last.parameters():
            nn.init.zeros_(parameter)  # It starts as the identity.

    def forward(self, image: Tensor) -> Tensor:
        small = F.adaptive_avg_pool2d(image, _THUMBNAIL)
        local = F.silu(self.local(torch.cat([4 * small - 2, (small + 0.02).log() + 1], 1)))
        whole = self.whole(torch.cat(torch.std_mean(local, (2, 3)), 1))
        maps = self.last(F.silu(whole[..., None, None] + local / 8))
        lift, tint, contrast = F.interpolate(maps, image.shape[2:], mode="bilinear").split([1, 3, 1], 1)
        self.steepness = (lift + tint / 8).tanh()
        for _ in range(_BENDS):
            image = image + self.steepness * image * (1 - image)
        return image + contrast.tanh() * image * (1 - image) * (2 * image - 1)


def reduced(path: str) -> Tensor:
    photo = F.interpolate(enhtorch.read_image(path)[None], (SIDE, SIDE), mode="bilinear", antialias=True)
    return (255 * photo[0]).round().to(torch.uint8)


def trained(photos: Tensor, steps: int) -> Network:
    network, loss = Network().to(photos.device), enhtorch.BIQMEDeepLoss()
    optimiser = torch.optim.Adam(network.parameters(), 3e-3)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    with click.progressbar(range(steps), file=sys.stderr) as bar:
        for _ in bar:
            source = photos[torch.randint(len(photos), (BATCH,))] / 255
            optimiser.zero_grad()
            loss(network(source), source).backward()
            nn.utils.clip_grad_norm_(network.parameters(), 1)
            optimiser.step()
            schedule.step()
    return network.requires_grad_(False)


@click.command(help=__doc__)
@click.argument("folder")
@click.option("--output", type=click.Path(file_okay=False, path_type=Path), default="runs/unpaired")
@click.option("--steps", type=click.IntRange(1), default=300)
def main(folder: str, output: Path, steps: int) -> None:
    weights, sheet = output / "network.safetensors", output / "before-after.jpg"
    for path in filter(Path.exists, (weights, sheet)):
        raise enhtorch.InputError(f"{path}: exists; choose another --output")
    torch.manual_seed(0)
    photos = torch.stack([reduced(path) for path in enhtorch.list_images(folder, exclude=output)])
    photos = photos.to("cuda" if torch.cuda.is_available() else "cpu")
    output.mkdir(parents=True, exist_ok=True)
    network = trained(photos, steps)
    safetensors.torch.save_file(network.state_dict(), weights)
    before = photos[:: -(-len(photos) // 6)] / 255
    enhtorch.write_image(
        sheet, torch.cat([torch.cat(list(row), 2) for row in (before, network(before))], 1).cpu()
    )
    click.echo(f"wrote {weights} and {sheet}", err=True)


if __name__ == "__main__":
    try:
        main()
    except enhtorch.InputError as error:
        click.echo(f"error: {error}", err=True)
        sys.exit(2)

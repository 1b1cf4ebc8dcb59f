from pathlib import Path

import click

from enhtorch.cli import common


@click.command(short_help="Score and enhance sample photos.")
@click.option("--output", type=common.FOLDER, default="enhtorch-demo", help="The folder for demo.png.")
@common.device
def demo(output: Path, device: str | None) -> None:
    """Score sample photos under several tone curves, enhance the darkened ones, and draw them all."""
    import enhtorch
    from enhtorch.distortions import damage, transfer
    from enhtorch.evaluation.display import aligned
    from enhtorch.io.images.samples import sample_photos
    from enhtorch.ops.rounding import to_bytes
    from enhtorch.plots.sheets import tile, write_sheet
    from enhtorch.scoring.devices import pick_device

    chosen, metric, tuner = pick_device(device), enhtorch.BIQME(), enhtorch.BOIEM()
    common.say(f"model: {metric.model}, on {chosen}")
    if chosen.type == "cpu":
        common.say("the very first run also builds the CPU kernels, which can take a minute")
    table, sheet = [], []
    for path in common.progress(sample_photos()[:3], 3):
        photo = to_bytes(enhtorch.read_image(path))
        versions = {
            "original": photo,
            "more contrast": damage.tone(photo, transfer.compound, 10, 16),
            "washed out": damage.tone(photo, transfer.contrast, 0.5, 190),
            "dark": damage.expose(photo, 0.45, 1.3),
        }
        versions["dark, enhanced"] = tuner(versions["dark"][None].to(chosen))[0]
        scores = enhtorch.score_images(list(versions.values()), metric, device=chosen).tolist()
        table.append([path.stem, *scores])
        sheet.append(
            [tile(image, f"{name}  {score:.3f}") for (name, image), score in zip(versions.items(), scores)]
        )
    click.echo(aligned([["BIQME (higher is better)", *versions], *table]))
    write_sheet(output / "demo.png", sheet)
    common.say(f"the pictures are in {output / 'demo.png'}")

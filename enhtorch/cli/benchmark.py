import sys

import click

from enhtorch.cli import common, process

_CHECK_SIZE = (203, 301)


@click.command(short_help="Check and time this machine's backends.")
@common.device
@click.option("--batch", type=click.IntRange(1), help="The batch size.  [default: 8; on a CPU, 1]")
@click.option(
    "--size",
    type=click.IntRange(16),
    nargs=2,
    default=(768, 512),
    help="The width and the height of the images.",
)
@click.option(
    "--rounds",
    type=click.IntRange(0),
    default=3,
    help="Report the best of this many timings. 0 only checks the values.",
)
@click.option(
    "--deep/--no-deep", default=None, help="Include BIQMEDeep.  [default: if its backbone is downloaded]"
)
def benchmark(
    device: str | None, batch: int | None, size: tuple[int, int], rounds: int, deep: bool | None
) -> None:
    """Check each backend's values and gradients against plain torch on the CPU, and time them.

    The table is for a bug report. A floor is the time of the FFTs that BIQME cannot avoid. The exit
    status is 1 if values differ, or if a kernel failed and plain torch took over.
    """
    process.prepare()
    import enhtorch
    from enhtorch import benchmark as bench
    from enhtorch.evaluation.display import aligned
    from enhtorch.features import dinov2
    from enhtorch.io import hub
    from enhtorch.ops.backend import failed_kernels
    from enhtorch.runtime.devices import pick_device

    chosen = pick_device(device)
    names = bench.backends_of(chosen)
    click.echo(f"enhtorch {enhtorch.__version__} on {bench.describe(chosen)}")
    common.say("the first run on a machine builds the kernels, which can take minutes")
    if deep is None:
        deep = hub.is_at_hand(dinov2.MODEL)
    if not deep:
        common.say("BIQMEDeep is left out; --deep downloads its network and includes it")
    probes = bench.samples(2, *map(min, _CHECK_SIZE, size[::-1]))
    errors = {name: bench.errors(chosen, name, probes, deep) for name in names}
    rows = [
        [what, f"{limit:.0e}", *(f"{errors[name][what][0]:.1e}" for name in names)]
        for what, (_, limit) in errors["torch"].items()
    ]
    click.echo(f"\n{aligned([['error', 'limit', *names], *rows])}")
    if rounds:
        images = bench.samples(batch or (1 if chosen.type == "cpu" else 8), *size[::-1]).to(chosen)
        jobs = bench.timed_jobs(images, deep)
        each = {f"{what}/{name}": enhtorch.backend(name)(jobs[what]) for what in jobs for name in names}
        times = bench.fastest({"floor": bench.fft_floor(images), **each}, rounds, chosen)
        cells = {key: f"{1e3 * t / len(images):.2f} ({t / times['floor']:.1f})" for key, t in times.items()}
        rows = [[what, *(cells[f"{what}/{name}"] for name in names)] for what in jobs]
        title = f"ms an image (floors), {len(images)} of {size[0]}x{size[1]}"
        click.echo(f"\n{aligned([[title, *names], ['FFT floor', *[cells['floor']] * len(names)], *rows])}")
    faults = [f"{what} on {n}" for n in names for what, (e, limit) in errors[n].items() if not e <= limit]
    faults += [f"the kernel for {name}" for name in failed_kernels()]
    click.echo(f"\nwrong: {'; '.join(faults)}" if faults else "\nall values agree")
    sys.exit(bool(faults))

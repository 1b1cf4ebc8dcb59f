"""How `filter` and `score` grow with a dataset, and what reading over loopback costs.

    python benchmarks/curation.py rows | lists | folders | row-groups | loopback

Each command runs in a process of its own, on data that this script makes in a temporary folder.
Memory is that process's peak, as Linux and macOS report it.
"""

import functools
import http.server
import io
import json
import os
import subprocess
import sys
import tarfile
import tempfile
import threading
import time
import zlib
from pathlib import Path

import click
import numpy as np
import skimage.data
from PIL import Image

# Linux hands a parent's peak on to its child, so the command is started from a process that is still small.
_MEASURING = (
    "import resource, subprocess, sys; subprocess.run(sys.argv[1:], check=True);"
    "print(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss)"
)
CLASSES = 1000  # As many as ImageNet has.


def measured(*arguments: object) -> tuple[float, int]:
    """Return the seconds and the peak bytes of one command."""
    call = [sys.executable, "-c", _MEASURING, sys.executable, "-m", "enhtorch", *map(str, arguments)]
    start = time.perf_counter()
    done = subprocess.run(call, capture_output=True, text=True)
    if done.returncode:
        raise click.ClickException(done.stderr)
    return time.perf_counter() - start, int(done.stdout.split()[-1]) * (
        1 if sys.platform == "darwin" else 1024
    )


def jpegs(count: int, side: int) -> list[bytes]:
    photo, random, found = skimage.data.astronaut(), np.random.default_rng(0), []
    for top, left in random.integers(0, len(photo) - side + 1, (count, 2)):
        Image.fromarray(photo[top : top + side, left : left + side]).save(
            file := io.BytesIO(), "JPEG", quality=95
        )
        found.append(file.getvalue())
    return found


def write_tar(path: str, members: list[tuple[str, bytes]]) -> None:
    with tarfile.open(path, "w") as tar:
        for name, content in members:
            (entry := tarfile.TarInfo(name)).size = len(content)
            tar.addfile(entry, io.BytesIO(content))


@click.group()
@click.pass_context
def main(context: click.Context) -> None:
    os.chdir(context.with_resource(tempfile.TemporaryDirectory()))


@main.command()
@click.option("--counts", default="100000,1000000")
def rows(counts: str) -> None:
    """Filter one tar file of tiny images and captions. The scores are random, since none is computed here."""
    [image], results = jpegs(1, 8), []
    for count in map(int, counts.split(",")):
        write_tar(
            "a.tar",
            [(f"{i:09}.{end}", part) for i in range(count) for end, part in (("jpg", image), ("txt", b"a"))],
        )
        write_scores(paths := [f"a.tar::{i:09}.jpg" for i in range(count)])
        entries = [{"format": "enhtorch-inputs", "format_version": 1}]
        entries += [{"image": path, "crc32": zlib.crc32(image)} for path in paths]
        entries += [
            {"archive": "a.tar", "images": count, "metadata": False, "size": Path("a.tar").stat().st_size}
        ]
        Path("t.csv.inputs.jsonl").write_text("".join(f"{json.dumps(entry)}\n" for entry in entries))
        seconds, peak = measured("filter", "t.csv", "--best", 0.5, "--output", "kept.tar", "--overwrite")
        results.append((count, seconds, peak))
        print(f"{count:,} rows: {seconds:.0f} s, {peak / 1e6:.0f} MB")
    (few, *small), (many, *large) = results[0], results[-1]
    print(f"{many / few:g} times the rows: {large[0] / small[0]:.1f} times the time,", end=" ")
    print(f"{(large[1] - small[1]) / (many - few):.1f} bytes more a row")


def class_paths(count: int) -> list[str]:
    return [f"train/n{i % CLASSES:04}/{i:09}.jpg" for i in range(count)]


def write_scores(paths: list[str]) -> None:
    scores = np.random.default_rng(0).random(len(paths))
    Path("t.csv").write_text("path,score,error\n" + "".join(f"{p},{s:.6f},\n" for p, s in zip(paths, scores)))


@main.command()
@click.option("--count", default=1_000_000)
def lists(count: int) -> None:
    """Write the list of kept paths, for files in 1,000 class folders and for members of 1,000 shards."""
    members = [f"part-{i * CLASSES // count:04}.tar::{i:09}.jpg" for i in range(count)]
    for name, paths in (("files", class_paths(count)), ("members", members)):
        write_scores(paths)
        seconds, peak = measured("filter", "t.csv", "--best", 0.5, "--output", "kept.txt", "--overwrite")
        print(f"{count:,} {name}: {1e3 * seconds / count:.3f} ms a row, {peak / 1e6:.0f} MB")


@main.command()
@click.option("--counts", default="10000,100000")
def folders(counts: str) -> None:
    """Copy from 1,000 class folders, each of which `score` was given by name, into a tar file."""
    for count in map(int, counts.split(",")):
        write_scores(paths := class_paths(count))
        for path in map(Path, paths):
            path.parent.mkdir(parents=True, exist_ok=True)
            path.write_bytes(b"x")
        entries = [{"format": "enhtorch-inputs", "format_version": 1}]
        entries += [{"folder": str(Path(path).parent)} for path in paths[:CLASSES]]
        entries += [{"image": path, "crc32": zlib.crc32(b"x")} for path in paths]
        Path("t.csv.inputs.jsonl").write_text("".join(f"{json.dumps(entry)}\n" for entry in entries))
        seconds, _ = measured("filter", "t.csv", "--best", 0.5, "--output", "kept.tar", "--overwrite")
        print(f"{count:,} rows: {seconds:.1f} s")


@main.command("row-groups")
def row_groups() -> None:
    """Score a Parquet file of one row group, of three sizes. Padding makes each image 200 kB."""
    import pyarrow
    from pyarrow import parquet

    random = np.random.default_rng(0)
    for count in (250, 1000, 4000):
        images = [image + random.bytes(200_000) for image in jpegs(count, 128)]
        parquet.write_table(pyarrow.table({"image": images}), "a.parquet")
        _, peak = measured("score", "a.parquet", "--workers", 0, "--output", "t.csv", "--overwrite")
        print(f"{count} rows, {count * 0.2:.0f} MB in the file: {peak / 1e6:.0f} MB of memory")


class _Quiet(http.server.SimpleHTTPRequestHandler):
    def log_message(self, *_: object) -> None:
        pass


@main.command()
def loopback() -> None:
    """Score and filter eight shards of 250 photos from the disk and from a server, best of three."""
    images = jpegs(250, 384)
    for shard in range(8):
        write_tar(f"{shard}.tar", [(f"{i}.jpg", image) for i, image in enumerate(images)])
    with http.server.ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(_Quiet, directory=".")
    ) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        places = {"disk": "", "loopback": f"http://127.0.0.1:{server.server_port}/"}
        times: dict[tuple[str, str], list[float]] = {}
        for place, start in [*places.items()] * 3:
            calls = {
                "score": [f"{start}{{0..7}}.tar", "--output", "t.csv"],
                "filter": ["t.csv", "--best", 1, "--output", "k.tar"],
            }
            for name, arguments in calls.items():
                times.setdefault((name, place), []).append(measured(name, *arguments, "--overwrite")[0])
    for name in ("score", "filter"):
        ratio = min(times[name, "loopback"]) / min(times[name, "disk"])
        print(f"{name}: loopback takes {ratio:.2f} times as long")


if __name__ == "__main__":
    main()

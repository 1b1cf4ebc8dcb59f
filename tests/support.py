"""Photos, golden tables and ways to run the command."""

import csv
import functools
import io
import os
import runpy
import subprocess
import sys
import time
from pathlib import Path
from unittest import mock

import numpy as np
import skimage.data
import torch
from click.testing import CliRunner
from hypothesis import strategies as st
from PIL import Image

from enhtorch.cli import main

TESTS = Path(__file__).parent
ROOT = TESTS.parent
COLOUR_PHOTOS = ("astronaut", "coffee", "chelsea", "motorcycle")
TORCHRUN = ("-m", "torch.distributed.run", "--nproc-per-node", 2, "--nnodes", 1)
TORCHRUN += ("--rdzv-backend", "c10d", "--rdzv-endpoint", "127.0.0.1:0", "--local-addr", "127.0.0.1")
MARKUP = "<img src=x onerror=alert(1)>"
ONE_THREAD = os.environ | {"OMP_NUM_THREADS": "1", "PYTHONPATH": str(TESTS)}


@functools.cache
def photo(name="astronaut"):
    """(1, 3, H, W) uint8"""
    pixels = skimage.data.stereo_motorcycle()[0] if "motorcycle" in name else getattr(skimage.data, name)()
    return tensor(Image.fromarray(pixels))


def small(name="astronaut", step=4):
    return _reduced(name, step).clone()


@functools.cache
def _reduced(name, step):
    return byte(torch.nn.functional.avg_pool2d(photo(name).float(), step))


def small_batch(height=72, width=96):
    return torch.cat([small(name)[..., :height, :width] for name in COLOUR_PHOTOS])


def tensor(image):
    return torch.from_numpy(np.array(image.convert("RGB"))).permute(2, 0, 1)[None].contiguous()


def picture(image):
    return Image.fromarray(image[0].permute(1, 2, 0).contiguous().numpy())


def byte(levels):
    return (levels + 0.5).floor().clamp(0, 255).to(torch.uint8)


def save(path, image):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    picture(image).save(path, compress_level=1)
    return path


def jpeg(image, quality):
    file = io.BytesIO()
    picture(image).save(file, "JPEG", quality=quality)
    return tensor(Image.open(file))


def garbage(height, width):
    """Blank frames, static and patterns, as one float batch."""
    noise = torch.rand(3, height, width)
    y, x = torch.meshgrid(torch.arange(height), torch.arange(width), indexing="ij")
    blanks = (noise * 0, noise * 0 + 0.5, noise * 0 + 1, (x == 5) & (y == 5))
    patterns = (*blanks, noise, noise.round(), (x // 6 + y // 6) % 2, (x / 2).sin() ** 2)
    return torch.stack([pattern.float().expand(3, -1, -1) for pattern in patterns])


def psnr(image, reference):
    return float(-10 * (image - reference).square().mean().log10())


def gradient(function, image, *others):
    image = image.clone().requires_grad_()
    return torch.autograd.grad(function(image, *others).sum(), image)[0]


@st.composite
def damaged(draw, content):
    """`content` with a few runs of bytes replaced, and perhaps cut short."""
    content = bytearray(content)
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(content)))
        junk = st.binary(max_size=6) | st.text('0123456789e.,;:-" \n', max_size=4).map(str.encode)
        new = draw(junk)
        content[start : start + draw(st.sampled_from([len(new), 0, 9]))] = new
    return bytes(content[: draw(st.none() | st.integers(0, len(content)))])


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def read_rows(path):
    return rows_of(Path(path).read_bytes().decode("utf-8", "surrogateescape"))


def command(*arguments, status=0, input=None):
    """Run enhtorch in this process, and hold it to an exit status."""
    result = CliRunner().invoke(main, list(map(str, arguments)), input=input, catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def refusal(*arguments):
    """The message for a wrong call."""
    return command(*arguments, status=2).stderr


def run_script(path, *arguments):
    """Run a script as the main program of this process, which has imported torch and Lightning already."""
    with mock.patch.object(sys, "argv", list(map(str, [path, *arguments]))):
        try:
            runpy.run_path(str(path), run_name="__main__")
        except SystemExit as end:
            assert not end.code


def start(*arguments, **options):
    """Run Python in a process of its own."""
    options = {
        "stdout": subprocess.PIPE,
        "stderr": subprocess.PIPE,
        "text": True,
        "env": ONE_THREAD,
    } | options
    return subprocess.Popen([sys.executable, *map(str, arguments)], **options)


def finish(process, status=0):
    out, err = process.communicate(timeout=300)
    assert process.returncode == status, err
    return out, err


def wait_for_rows(process, path, count=3):
    deadline = time.monotonic() + 200
    while not Path(path).exists() or Path(path).read_bytes().count(b"\n") <= count:
        assert process.poll() is None and time.monotonic() < deadline
        time.sleep(0.005)


def fit(config, *arguments, status=0):
    quiet = ("--trainer.enable_progress_bar", "false", "--trainer.accelerator", "cpu")
    return command("train", "fit", "--config", config, *quiet, *arguments, status=status)

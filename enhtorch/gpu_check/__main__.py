"""Check every part of enhtorch on a GPU against plain torch on the CPU, time it, and write a report.

It installs nothing and needs no network. A step that lacks a package or the backbone is skipped by name.
The exit status is 1 if a step fails, or if a kernel gives way to plain torch.
"""

import argparse
import os
import sys
from pathlib import Path

import torch

from enhtorch.errors import InputError
from enhtorch.gpu_check.running import run_steps
from enhtorch.runtime.devices import pick_device


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser("./run gpu", description=__doc__)
    parser.add_argument("--device", default="cuda", help="such as cuda:1; cpu runs the same steps there")
    parser.add_argument("--report", type=Path, default="runs/gpu-report.txt", help="default: %(default)s")
    parser.add_argument(
        "--only", action="append", metavar="WORD", help="run the steps with this in their name"
    )
    parser.add_argument(
        "--quick", action="store_true", help="use small images, and generate no compiled code"
    )
    options = parser.parse_args(arguments)
    if options.device.startswith("cuda") and not torch.cuda.is_available():
        print(
            f"error: torch {torch.__version__} of {sys.executable} finds no CUDA device; set PYTHON to one "
            "that does, or try the steps with --device cpu",
            file=sys.stderr,
        )
        return 1
    try:
        return int(not run_steps(pick_device(options.device), options.report, options.only, options.quick))
    except InputError as error:
        print(f"error: {error}", file=sys.stderr)
        return 2


if __name__ == "__main__":
    os.environ["HF_HUB_OFFLINE"] = "1"
    sys.exit(main())

"""What each group of features adds to the agreement with people.

    python benchmarks/ablation.py plus TABLE... --photos PHOTOS [--split test] [--cache runs/cache]
    python benchmarks/ablation.py li2016 TABLE...

plus trains BIQMEPlus's head again without each family. li2016 fits an SVR to the ratings on each of the
paper's three groups alone, and judges it on one left-out scene at a time.
"""

import argparse
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torch
from common import print_table
from torch import Tensor

import enhtorch
from enhtorch.evaluation import leave_one_scene_out
from enhtorch.evaluation.statistics import srcc
from enhtorch.io.tables.ratings import Ratings, read_ratings

LI_GROUPS = {
    "non-structural": slice(5),
    "sharpness": slice(5, 6),
    "naturalness": slice(6, 42),
    "all": slice(42),
}
Measured = list[tuple[Ratings, Tensor]]


def li2016_rows(tables: Measured) -> Iterator[list[Any]]:
    for name, group in LI_GROUPS.items():
        yield [name, *(srcc(leave_one_scene_out(x[:, group], t.mos, t.scenes), t.mos) for t, x in tables)]


def plus_rows(tables: Measured, photos: str, cache: str) -> Iterator[list[Any]]:
    from enhtorch.training.plus.modules import families

    def row(name: str, weights: str | None) -> list[Any]:
        metric = enhtorch.BIQMEPlus(weights)
        return [name, *(srcc(metric.regress(x).numpy(), table.mos) for table, x in tables)]

    yield row("as shipped", None)
    command = [sys.executable, "-m", "enhtorch", "train", "fit", "--config"]
    command += [str(Path(__file__).parent.parent / "configs/plus.yaml")]
    with tempfile.TemporaryDirectory() as folder:
        for family in families():
            weights = f"{folder}/{family}.safetensors"
            options = {
                "data.photos": photos,
                "data.cache": cache,
                "model.without": family,
                "model.output": weights,
            }
            subprocess.run(
                [*command, *(f"--{k}={v}" for k, v in options.items())], check=True, stdout=sys.stderr
            )
            yield row(f"without {family}", weights)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("metric", choices=["plus", "li2016"])
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--split")
    parser.add_argument("--photos")
    parser.add_argument("--cache", default="runs/cache")
    options = parser.parse_args()
    if (is_plus := options.metric == "plus") and not options.photos:
        parser.error("plus needs --photos")
    metric = enhtorch.BIQMEPlus() if is_plus else enhtorch.Li2016()
    tables = [
        (table, torch.cat([metric.features(enhtorch.read_image(path)[None]) for path in table.files()]))
        for table in (read_ratings(path, options.split) for path in options.tables)
    ]
    rows = plus_rows(tables, options.photos, options.cache) if is_plus else li2016_rows(tables)
    print_table(["SRCC", *(path.parent.name for path in options.tables)], rows)


if __name__ == "__main__":
    main()

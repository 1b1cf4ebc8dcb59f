"""BIQMEDeep's head on rows that it has not met: with scenes held out, and with a whole set held out.

    python benchmarks/deep.py RATINGS PHOTOS [--cache FOLDER] [--sheet FILE]

It trains configs/deep.yaml once for each, and uses no test row. --sheet draws the twenty worst errors.
"""

import argparse
import json
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import torch
import yaml
from common import print_table
from torch import Tensor

import enhtorch
from enhtorch.evaluation.statistics import srcc
from enhtorch.heads import Weights
from enhtorch.jobs.reports.sheets import tile, write_sheet
from enhtorch.training.deep.data import RatedTable, RatingsAndPairs

CONFIG = Path(__file__).parent.parent / "configs/deep.yaml"
TABLES = yaml.safe_load(CONFIG.read_text())["data"]["init_args"]["tables"]
SHARE = 0.3
# TID2013 and CCID2014 show the same Kodak photos, so neither is held out without the other.
SETS = ("clive",), ("biq2021",), ("fusion",), ("underwater",), ("ccid2014", "tid2013")


def name_of(table: dict[str, Any]) -> str:
    return Path(table["path"]).parent.name


def trained(options: argparse.Namespace, tables: list[dict[str, Any]], share: float) -> torch.nn.Module:
    with tempfile.TemporaryDirectory() as folder:
        settings = {
            "data.root": options.ratings,
            "data.photos": options.photos,
            "data.cache": options.cache,
            "data.tables": json.dumps(tables),
            "data.validation_share": share,
            "model.output": f"{folder}/head.safetensors",
        }
        flags = [f"--{name}={value}" for name, value in settings.items()]
        subprocess.run(
            [sys.executable, "-m", "enhtorch", "train", "fit", f"--config={CONFIG}", *flags],
            check=True,
            capture_output=True,
        )
        return Weights.load(settings["model.output"]).head.requires_grad_(False)


def draw_errors(path: str, files: list[str], scores: Tensor, ratings: Tensor) -> None:
    worst = (scores - ratings).abs().topk(20).indices
    tiles = [tile(enhtorch.read_image(files[i]), f"{scores[i]:.2f}, people {ratings[i]:.2f}") for i in worst]
    write_sheet(path, [tiles[i : i + 5] for i in range(0, 20, 5)])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("ratings")
    parser.add_argument("photos")
    parser.add_argument("--cache", default="runs/cache")
    parser.add_argument("--sheet")
    options = parser.parse_args()
    tables = [RatedTable(**table) for table in TABLES]
    data = RatingsAndPairs(tables, options.ratings, samples=0, cache=options.cache, validation_share=SHARE)
    data.setup("fit")
    by_scene, rows = trained(options, TABLES, SHARE), []
    for names in SETS:
        by_set = trained(options, [table for table in TABLES if name_of(table) not in names], 0)
        for name, ratings in zip(map(name_of, TABLES), data.ratings):
            if name not in names:
                continue
            features = data.features_of(ratings, torch.device("cpu"), 0)
            unmet = torch.isin(features.sum(1), data.validation.features.sum(1)).numpy()
            scores = by_scene(features[unmet])
            held_out = srcc(scores.numpy(), ratings.mos[unmet]), srcc(by_set(features).numpy(), ratings.mos)
            rows.append([name, str(unmet.sum()), held_out[0], str(len(ratings)), held_out[1]])
            if name == "clive" and options.sheet:
                files = [file for file, is_unmet in zip(ratings.files(), unmet) if is_unmet]
                draw_errors(options.sheet, files, scores, torch.from_numpy(ratings.mos[unmet]) / 100)
    print_table(["SRCC", "rows", "scenes held out", "rows", "set held out"], rows)


if __name__ == "__main__":
    main()

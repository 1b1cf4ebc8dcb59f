"""Blind metrics against people: the SRCC overall and per scene, with 95 % intervals, as Markdown.

python benchmarks/agreement.py TABLE... [--split test] [--metric NAME]... [--weights FILE]...
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np

import enhtorch
from enhtorch.metrics.registry import build_metric

BLIND = "biqme-deep", "biqme-plus", "biqme", "li2016", "niqe", "uiqm", "uciqe"


def with_interval(value: float, low: float, high: float) -> str:
    return f"{value:.2f} ({low:.2f} to {high:.2f})"


def per_scene(result: dict[str, Any]) -> str | None:
    """The interval is from 1,000 draws of scenes."""
    values = [value for value in result.get("scenes", {}).values() if value is not None]
    if not values:
        return None
    means = np.random.default_rng(0).choice(values, (1000, len(values))).mean(1)
    return with_interval(np.mean(values), *np.percentile(means, [2.5, 97.5]))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tables", nargs="+", type=Path)
    parser.add_argument("--split")
    parser.add_argument("--weights", action="append", default=[])
    parser.add_argument("--metric", action="append")
    options = parser.parse_args()
    metrics = {name: build_metric(name) for name in options.metric or BLIND}
    metrics |= {Path(path).stem: build_metric(weights=path) for path in options.weights}
    names = list(metrics)
    print("|  |", " | ".join(names), "|\n" + "|---" * (1 + len(names)) + "|")
    for table in options.tables:
        results = enhtorch.evaluate(table, metrics, split=options.split)
        chosen, title = [results[name] for name in names], table.parent.name
        overall = [with_interval(result["srcc"], *result["intervals"]["srcc"]) for result in chosen]
        print(f"| {title}, {chosen[0]['rows']} images |", " | ".join(overall), "|")
        if all(cells := [per_scene(result) for result in chosen]):
            print(f"| {title}, per scene |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()

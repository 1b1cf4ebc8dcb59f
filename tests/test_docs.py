"""The manual and the docstrings: every example runs, and every public name has one."""

import doctest
import importlib
import math
import re
import shlex
import tarfile
from pathlib import Path

import click
import pytest
import skimage.data
import torch
from support import ROOT, command, picture, read_rows, run_script, save, small

import enhtorch
from enhtorch.cli import main
from enhtorch.features import feature_set
from enhtorch.metrics.registry import METRICS, PRESETS
from enhtorch.ops.backend import KERNELS, kernel_source

MODULES = [importlib.import_module(f"enhtorch.{name}") for name in enhtorch._SUBMODULES]
PUBLIC = {name: getattr(enhtorch, name) for name in [*enhtorch.__all__, "MeanScore"]}
PUBLIC |= {
    f"{module.__name__[9:]}.{name}": getattr(module, name) for module in MODULES for name in module.__all__
}
PAGES = {
    str(path.relative_to(ROOT)): path.read_text()
    for path in [ROOT / "README.md", *(ROOT / "docs").rglob("*.md")]
}


def blocks(page):
    return re.findall(r"^```(python|sh)\n(.*?)^```", PAGES[page], re.DOTALL | re.MULTILINE)


def calls(code):
    return [shlex.split(line, comments=True) for line in code.replace("\\\n", "").splitlines()]


@pytest.fixture
def files(photos):
    """What the examples take for granted."""
    picture(small()).save("photo.jpg", quality=95)
    rows = [f"{save(f'rated/{n}.png', small() // n)},{-n},0" for n in range(1, 7)]
    Path("ratings.csv").write_text("\n".join(["image,mos,niqe", *rows]).replace(",-6,0", ",-6,1"))
    Path("model").write_text(
        "svm_type epsilon_svr\nkernel_type rbf\ngamma 0.1\ntotal_sv 1\nrho 0\nSV\n1 1:0.5\n"
    )
    Path("range").write_text("x\n-1 1\n" + "".join(f"{i} 0 8\n" for i in range(1, 18)))


@pytest.mark.parametrize("name", PUBLIC)
def test_each_public_name_has_an_example_that_runs(name, files):
    names = {"enhtorch": enhtorch, "torch": torch}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, None)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed


@pytest.mark.parametrize("page", [p for p in PAGES if "tutorials" not in p and "python" in dict(blocks(p))])
def test_the_snippets_of_each_page_run(page, files, monkeypatch):
    kernel_source(torch.device("cpu"))  # Our kernels register first, so that only a page's own are dropped.
    monkeypatch.setitem(KERNELS, "cpu", dict(KERNELS["cpu"]))
    names = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, page, "exec"), names)
    assert len(names) > 1


def test_the_manual_names_only_options_that_exist():
    lines = [call for page in PAGES for kind, code in blocks(page) if kind == "sh" for call in calls(code)]
    own = [line[1:] for line in lines if line[:1] == ["enhtorch"] and line[1] != "train"]
    assert len(own) > 20
    for name, *words in own:
        known = {option for p in main.get_command(click.Context(main), name).params for option in p.opts}
        assert {word.split("=")[0] for word in words if word.startswith("--")} <= known, name


def test_the_references_are_complete():
    assert not [
        name for name in PUBLIC if "." not in name and f"::: enhtorch.{name}\n" not in PAGES["docs/python.md"]
    ]
    listed = set(re.findall(r"`([\w.]+)`", PAGES["docs/features.md"]))
    for first, last in re.findall(r"`([a-z_]+)0` to `[a-z_]+(\d)`", PAGES["docs/features.md"]):
        listed |= {f"{first}{number}" for number in range(int(last))}
    assert set(feature_set("biqme-plus").names) <= listed


def test_the_table_of_metrics_is_the_registrys():
    def shown(low, high):
        return "" if low == -math.inf else f"from {low}" if high == math.inf else f"{low}..{high}"

    rows = re.findall(r"^\| `([\w-]+)` \|(.*)", PAGES["docs/scoring.md"], re.MULTILINE)
    assert {name: [cell.strip() for cell in row.split("|")[:3]] for name, row in rows} == {
        name: [entry.needs, "higher" if entry.higher_is_better else "lower", shown(*entry.range)]
        for name, entry in METRICS.items()
    }
    for name, columns in PRESETS.items():
        titles = ", ".join(METRICS[column].title for column in columns)
        assert f"| `{name}` | {titles} |" in PAGES["docs/tutorials/compare.md"]


def follow(tutorial, monkeypatch, first=()):
    """With small photos and few steps."""
    for name in ("astronaut", "chelsea", "coffee", "rocket"):
        image = getattr(skimage.data, name)()[::3, ::3]
        monkeypatch.setattr(skimage.data, name, lambda image=image: image)
    for language, code in [*first, *blocks(f"docs/tutorials/{tutorial}.md")]:
        if language == "python":
            exec(compile(code, tutorial, "exec"), {})
            continue
        for program, *words in calls(re.sub(r"--steps \d+", "--steps 8 --workers 0", code)):
            if program == "python":
                run_script(ROOT / words[0], *words[1:])
            else:
                command(*words, *["--workers", 0] * (words[0] not in ("distort", "filter")))


def test_the_tutorial_on_cleaning_a_dataset(monkeypatch):
    follow("clean", monkeypatch)
    verdicts = {row["path"]: row["verdict"] for row in read_rows("scores.csv")}
    with tarfile.open("clean.tar") as archive:
        kept = [f"dataset/{name}" for name in archive.getnames() if name.endswith(".png")]
    assert 0 < len(kept) < len(verdicts) and {verdicts[path] for path in kept} == {"good"}
    assert read_rows("repaired/enhanced.csv")


def test_the_tutorial_on_steering():
    names = {}
    for _, code in blocks("docs/tutorials/steer.md"):
        exec(compile(code.replace("range(30)", "range(2)"), "steer", "exec"), names)
    assert names["tuned"].scores_after >= names["tuned"].scores_before and Path("tuned.png").exists()
    assert names["network"].choose.weight.grad.any() and enhtorch.read_image("trained.png").shape[2] == 1024


def test_the_tutorial_on_training_a_network(monkeypatch):
    follow("train", monkeypatch)
    assert Path("runs/low-light/step-000008.jpg").exists()
    assert {"residual", "target"} <= set(read_rows("runs/low-light/metrics.csv")[0])
    assert enhtorch.read_image("bright/coffee.png").mean() > 2 * enhtorch.read_image("dark/coffee.png").mean()


def test_the_tutorial_on_comparing_methods(monkeypatch):
    follow("compare", monkeypatch, blocks("docs/tutorials/train.md")[:1])
    assert "\\begin{tabular}" in Path("table.tex").read_text()
    assert "boiem" in Path("compare.html").read_text()

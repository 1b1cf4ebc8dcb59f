"""The HTML reports, in a real browser."""

import base64
from pathlib import Path

import numpy as np
import pytest
import torch
from support import MARKUP, command, rows_of, save, small, small_batch

import enhtorch
from enhtorch.heads.plus import FAULTS
from enhtorch.jobs.reports.scores import write_report
from enhtorch.jobs.reports.thumbnails import Reading
from enhtorch.jobs.score.summary import Summary

IMAGES = torch.cat([small_batch(), small_batch().flip(2)])

METHODS = {"ours": (".png", 1), "dim": ("_out.bmp", 3), "gan": ("_fake_B.PNG", 6)}


def opened(page, path):
    """With every picture decoded, no script run, and nothing fetched."""
    events = []
    page.on("dialog", events.append)
    page.on("request", lambda request: request.url.startswith("data:") or events.append(request.url))
    page.goto(Path(path).resolve().as_uri())
    assert len(events) == 1 and page.evaluate("[...document.images].every((image) => image.naturalWidth > 0)")
    return page


def test_the_score_report(page):
    save(f"gan/{MARKUP}.png", small() // 30)
    Path(f"gan/{MARKUP}.jpg").write_text("<html>")
    rows = rows_of(command("score", "ours", "gan", "--report", "report.html", status=1).stdout)
    opened(page, "report.html")
    dark = sum("dark" in row["verdict"] for row in rows)
    assert page.locator("h1").inner_text() == "17 images scored, 1 failed"
    assert dark >= 8 and page.locator("#faults tr", has_text="dark").inner_text().split() == [
        "dark",
        str(dark),
    ]
    assert f"gan/{MARKUP}.png" in page.locator(".name").all_inner_texts()
    assert page.locator("img").count() == page.locator("figure").count() > 12


def test_the_compare_report(page):
    Path("dim").rename(MARKUP)
    command("compare", "ours", MARKUP, "--report", "report.html")
    opened(page, "report.html")
    assert page.locator("img").count() == 16 and MARKUP in page.locator("td").all_inner_texts()


def test_a_report_does_not_grow_with_its_rows():
    sizes, random = [], np.random.default_rng(0)
    for count in (200, 20_000):
        summary = Summary({"score": 1}, explained=True)
        for values in random.random((count, 12)).tolist():
            summary.add({"path": "ours/8.png", "verdict": "dark", **dict(zip(("score", *FAULTS), values))})
        write_report("report.html", summary, "model", Reading(False, 10**6))
        sizes.append(Path("report.html").stat().st_size)
    assert sizes[1] < 1.05 * sizes[0]


def test_the_gallery_shows_the_input_and_the_truth(page):
    command("compare", "dim", "--source", "gan", "--reference", "ours", "--report", "report.html")
    names = opened(page, "report.html").locator(".name").all_inner_texts()
    assert len(names) == 3 * len(IMAGES) == page.locator("img").count()
    assert sum("gan/" in name for name in names) == sum("ours/" in name for name in names) == len(IMAGES)


@pytest.fixture(autouse=True)
def folders():
    for method, (ending, divisor) in METHODS.items():
        for i, image in enumerate(IMAGES):
            save(f"{method}/{8 + i}{ending}", image[None] // divisor)


def test_the_report_shows_each_methods_map_and_its_worst_region_beside_the_inputs(page):
    source = small("coffee", 2) // 3
    spoilt = 3 * source
    spoilt[..., 150:170, 220:250] = torch.tensor([255, 0, 255]).view(3, 1, 1)
    for folder, image in (("inputs", source), (MARKUP, spoilt), ("clean", 3 * source)):
        save(f"{folder}/8.png", image)
    command(
        "compare", "inputs", MARKUP, "clean", "--source", "inputs", "--preset", "haze", "--report", "r.html"
    )
    rows = opened(page, "r.html").locator(".cards")
    assert [row.locator("img").count() for row in rows.all()] == [1, 4, 4]
    assert MARKUP in rows.nth(1).inner_text() and "brightened" in rows.nth(1).inner_text()
    assert len({round(image.bounding_box()["y"]) for image in rows.nth(1).locator("img").all()}) == 1
    urls = [[image.get_attribute("src") for image in row.locator("img").all()] for row in rows.all()[1:]]
    ours, clean = ([enhtorch.read_image(base64.b64decode(url.split(",")[1])) for url in row] for row in urls)
    is_magenta = [((crop[0] == 1) & (crop[1] == 0) & (crop[2] == 1)).sum() for crop in ours[2:]]
    assert is_magenta == [20 * 30, 0] and ours[1][0].max() > 0.9 > 0.5 > clean[1][0].max()

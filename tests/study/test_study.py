"""The rating method and its server. All votes here are simulated."""

import io
import itertools
import sqlite3
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import torch
from fastapi.testclient import TestClient
from PIL import Image
from scipy.stats import spearmanr
from support import ROOT, command, read_rows, refusal, rows_of, small, tensor

import enhtorch
from enhtorch.study import Glicko, Study
from enhtorch.study.server import create_app

A, B, C = "astronaut.png", "chelsea.png", "coffee.png"


def test_a_first_vote_gives_glickos_known_values():
    glicko = Glicko(2)
    glicko.vote(1, 0)
    assert [*glicko.ratings, *glicko.deviations] == pytest.approx([1337.8, 1662.2, 290.2, 290.2], abs=0.05)


def test_the_next_pair_lowers_the_deviations_most():
    random = np.random.default_rng(0)
    votes = [random.choice(7, 2, replace=False) for _ in range(15)]

    def after(*more):
        glicko = Glicko(7)
        for vote in (*votes, *more):
            glicko.vote(*vote)
        return glicko

    best, second, *_ = sorted(
        itertools.combinations(range(7), 2), key=lambda pair: after(pair).deviations.sum()
    )
    assert set(after().next_pair()) == set(best) and set(after().next_pair(avoid=[best])) == set(second)


def test_ties_are_broken_at_random_and_within_scenes():
    glicko = Glicko(5, "aabbc", seed=0)
    assert {glicko.next_pair() for _ in range(60)} == {(0, 1), (1, 0), (2, 3), (3, 2)}


def test_36_noisy_judgements_an_image_find_the_order():
    random, glicko = np.random.default_rng(0), Glicko(50, seed=0)
    quality = random.normal(size=50)
    for _ in range(50 * 18):
        glicko.vote(*sorted(glicko.next_pair(), key=lambda i: -quality[i] + random.normal(0, 0.4)))
    assert spearmanr(glicko.ratings, quality)[0] > 0.96


def test_an_observer_never_gets_a_pair_twice_running(photos):
    Path("photos", C).unlink()
    study, last = Study("photos", seed=0), None
    for _ in range(40):
        pair = study.next_pair("one")
        assert set(pair) != last
        study.vote("one", *sorted(pair))
        last = set(pair)


def test_ratings_are_rebuilt_from_the_votes_as_images_come_and_go(photos):
    study = Study("photos")
    study.vote("one", A, B, "id")
    study.vote("one", A, B, "id")
    study.vote("one", B, C)
    study.undo("two", "id")
    study.undo("one", study.vote("one", C, A))
    ranking = study.ranking()
    assert [(row["image"], row["votes"]) for row in ranking] == [(A, 1), (B, 2), (C, 1)]
    assert (ranking[0]["mos"], ranking[2]["mos"]) == (10, 0)
    Path("photos", B).rename("away.png")
    assert [row["image"] for row in Study("photos").ranking()] == [A, C]
    Path("away.png").rename(Path("photos", B))
    assert Study("photos").ranking() == ranking


def test_observers_vote_at_once(photos):
    study = Study("photos")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda name: study.vote(name, *study.next_pair(name)), "abcd" * 15))
    assert [row["votes"] for row in Study("photos").observers()] == [15] * 4
    assert Study("photos").ranking() == study.ranking()


def test_a_contrarian_shows(photos):
    study = Study("photos")
    for name, pair in itertools.product("abcx", itertools.combinations((A, B, C), 2)):
        study.vote(name, *sorted(pair, reverse=name == "x"))
    assert {row["observer"]: row["agreement"] for row in study.observers()}["x"] == 0
    for _ in range(3):
        study.undo("x", study.last_vote("x").id)
    assert [row["agreement"] for row in study.observers()] == [1, 1, 1]


def test_a_tie_among_the_others_is_no_disagreement(photos):
    Path("photos/copy.png").write_bytes(Path("photos", A).read_bytes())
    study = Study("photos")
    study.vote("a", A, B)
    study.vote("a", C, "copy.png")
    study.vote("b", A, C)
    study.vote("b", C, B)
    assert {row["observer"]: row["agreement"] for row in study.observers()}["b"] == 1


def test_a_newer_or_foreign_database_is_left_alone(photos):
    Study("photos").close()
    with sqlite3.connect("photos/study.sqlite") as database:
        database.execute("UPDATE settings SET value = 2 WHERE key = 'format_version'")
    assert "format version 2" in refusal("rate", "photos")
    assert "cannot be opened as a study" in refusal("rate", "photos", "--database", f"photos/{A}")


def client(secret=None, address="http://127.0.0.1:8000"):
    return TestClient(create_app(Study("photos"), secret), address)


def ballot(page, prefix=""):
    winner, loser = page.post(f"{prefix}/api/pair", json={"observer": "one"}).json()
    return {"observer": "one", "id": "1", "winner": winner, "loser": loser}


def test_images_are_served_as_metrics_see_them_and_nothing_else_is():
    Path("photos").mkdir()
    deep = Image.fromarray(small("camera")[0, 0].numpy().astype(np.uint16) * 257)
    for name in ("photos/=a.tif", "photos/b.png", "private.png"):
        deep.save(name)
    page = client()
    vote = ballot(page)
    assert torch.equal(
        tensor(Image.open(io.BytesIO(page.get(f"/images/{vote['winner']}").content))), small("camera")
    )
    for path in ("/images/b.png", "/images/..%2Fprivate.png", "/study.sqlite", "/%2E%2E/server.py"):
        assert page.get(path).status_code == 404
    assert [page.post("/api/vote", json=vote).json()["progress"]["all"] for _ in range(2)] == [1, 1]
    assert {row["image"] for row in rows_of(page.get("/ratings.csv").text)} == {"./=a.tif", "b.png"}


def test_another_site_cannot_vote(photos):
    page = client()
    vote = ballot(page)
    for headers in (
        {"origin": "http://other.invalid"},
        {"content-type": "text/plain"},
        {"host": "other.invalid"},
    ):
        assert page.post("/api/vote", json=vote, headers=headers).status_code == 403
    assert not Study("photos").ranking()


def test_serving_beyond_loopback_needs_a_flag_and_a_secret(photos):
    assert "--allow-remote" in refusal("rate", "photos", "--host", "0.0.0.0")
    page = client("secret", "http://lab.invalid")
    assert [page.get(path).status_code for path in ("/", "/guess/ratings.csv", "/secret/")] == [403, 403, 200]
    assert page.post("/secret/api/vote", json=ballot(page, "/secret")).status_code == 200


def test_the_loop_from_distort_to_a_trained_head(photos):
    command("distort", "photos", "--output", "set", "--preset", "htid")
    study, random = Study("set", "across", seed=0), np.random.default_rng(0)
    taste = {
        name: float(enhtorch.read_image(f"set/{name}").diff().abs().mean().log())  # They like it crisp.
        for name in study.images
    }
    for turn in range(120 * 10):
        pair = study.next_pair(observer := f"simulated {turn % 3}")
        study.vote(observer, *sorted(pair, key=lambda name: random.normal(-taste[name], 0.1)))
    command("rate", "set", "--export", "ratings.csv")
    rows = read_rows("ratings.csv")
    assert list(rows[0])[:5] == ["image", "mos", "deviation", "votes", "scene"]
    assert spearmanr([float(row["mos"]) for row in rows], [taste[row["image"][4:]] for row in rows])[0] > 0.9
    command("train", "fit", "--config", ROOT / "configs/ratings.yaml")
    metrics = {"own": enhtorch.BIQME("runs/ratings.safetensors"), "shipped": enhtorch.BIQME()}
    results = enhtorch.evaluate("ratings.csv", metrics, bootstrap=0)
    assert results["own"]["srcc"] > max(0.6, results["shipped"]["srcc"] + 0.2)

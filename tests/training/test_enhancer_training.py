"""Training AutoEnhance's network, and its file."""

from pathlib import Path

import pytest
import torch
from support import command, fit, psnr, read_rows, refusal, save, small_batch

import enhtorch
from enhtorch.enhance.network import SHIPPED_MODEL, SettingsNetwork


@pytest.fixture(autouse=True)
def no_workers(monkeypatch):
    monkeypatch.setattr("enhtorch.training.enhancer.data.worker_count", lambda *_: 0)


def test_it_learns_a_style_from_pairs():
    before = small_batch()
    after = (255 * (before / 255) ** 1.6).round().byte()
    for number in range(3):
        save(f"before/{number}.png", before[number : number + 1])
        save(f"after/{number}.bmp", after[number : number + 1])
    save("before/alone.png", before[3:])
    settings = ("--data.samples", "{pairs: 4}", "--data.batches", 60, "--trainer.max_epochs", 1)
    assert "alone.png" in fit("style", *settings).stderr
    styled = enhtorch.AutoEnhance(model="runs/style.safetensors")
    assert psnr(styled(before[:3]), after[:3] / 255) > psnr(before[:3] / 255, after[:3] / 255) + 4
    line = ("enhance", "before", "--method", "auto", "--output", "out", "--workers", 0)
    command(*line, "--model", "runs/style.safetensors")
    gamma = float(styled.tune(before[:1]).parameters["gamma"])
    assert float(read_rows("out/enhanced.csv")[0]["gamma"]) == pytest.approx(gamma, abs=1e-3)
    assert "same settings" in refusal(*line, "--resume")


def test_it_trains_on_a_folder_of_good_photos_alone(photos):
    empty = [word for name in ("tables", "night_tables", "underwater") for word in (f"--data.{name}", "[]")]
    fit("enhancer", *empty, "--data.batches", 2, "--trainer.max_epochs", 1)
    trained = enhtorch.AutoEnhance(model="runs/auto-enhance.safetensors")
    assert trained(small_batch()).isfinite().all()
    assert trained.run_settings() != enhtorch.AutoEnhance().run_settings()


def test_the_shipped_file_is_small_and_loading_leaves_the_random_numbers_alone():
    state = torch.get_rng_state()
    SettingsNetwork.load()
    assert SHIPPED_MODEL.stat().st_size < 1_000_000 and torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        (lambda content: content[:-4] + b"junk", "checksum"),
        (lambda content: content[:999], "damaged"),
        (lambda content: content.replace(b'"format_version":"1"', b'"format_version":"9"'), "version"),
    ],
)
def test_a_bad_file_is_named(change, cause):
    Path("bad.safetensors").write_bytes(change(SHIPPED_MODEL.read_bytes()))
    with pytest.raises(enhtorch.InputError, match=f"bad.safetensors.*{cause}"):
        enhtorch.AutoEnhance(model="bad.safetensors")

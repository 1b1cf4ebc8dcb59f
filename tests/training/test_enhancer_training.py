"""Training AutoEnhance's network, and its file."""

import math
from pathlib import Path

import pytest
import torch
from support import command, fit, psnr, read_rows, refusal, save, small_batch

import enhtorch
from enhtorch.distortions.damage import luma
from enhtorch.distortions.simulation.grading import relit
from enhtorch.enhance.auto.network import SHIPPED_MODEL, SettingsNetwork
from enhtorch.training.enhancer.data import DamagedPhotos
from enhtorch.training.enhancer.muon import Muon, orthogonalised
from enhtorch.training.enhancer.pools import pools_of, traits_of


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
    learnt = SettingsNetwork.load("runs/style.safetensors").checksum()
    fit(
        "style",
        *settings,
        "--ckpt_path",
        "runs/style.checkpoints/last.ckpt",
        "--model.output",
        "again.safetensors",
    )
    assert SettingsNetwork.load("again.safetensors").checksum() == learnt


def test_held_out_photos_are_in_no_batch_of_training(photos):
    data = DamagedPhotos(before="photos", after="photos", validation_share=0.5)
    data.setup("fit")
    trained, held_out = (
        {bytes(row) for row in part.pools["pairs"][:].numpy()} for part in (data.train, data.validation)
    )
    assert len(trained) == len(held_out) == 2 and not trained & held_out


def test_a_pair_that_is_cropped_or_broken_is_named_and_skipped(photos):
    for name, image in photos.items():
        save(name.replace("photos", "after"), image[..., :50] if "coffee" in name else image)
    Path("after/chelsea.png").write_text("cut")
    data = DamagedPhotos(before="photos", after="after")
    with pytest.warns(UserWarning) as caught:
        data.setup("fit")
    assert sorted(str(one.message).split(":")[0][-10:] for one in caught) == ["coffee.png", "helsea.png"]
    assert data.record["photos"]["pairs"] == 2


def test_it_trains_on_a_folder_of_good_photos_alone(photos, monkeypatch):
    monkeypatch.setattr("enhtorch.training.enhancer.data._VALIDATION_BATCHES", 1)
    empty = [word for name in ("tables", "night_tables", "underwater") for word in (f"--data.{name}", "[]")]
    fit("enhancer", *empty, "--data.batches", 2, "--trainer.max_epochs", 1)
    trained = enhtorch.AutoEnhance(model="runs/auto-enhance.safetensors")
    assert trained(small_batch()).isfinite().all()
    assert trained.run_settings() != enhtorch.AutoEnhance().run_settings()


RAMP = torch.linspace(0, 1, 96)[:, None].expand(3, 96, 96) ** 1.3
UNDER_A_SKY = torch.cat([torch.full((3, 36, 96), 0.9), RAMP[:, :60] / 4], 1)
ORANGE, SKIN = torch.tensor([[1, 0.6, 0.3], [0.9, 0.7, 0.55]])[..., None, None]
LEAF = torch.tensor([0.6, 1, 0.4])[:, None, None]
LAMPS = torch.where(torch.arange(96) < 2, 1, RAMP / 5)


@pytest.mark.parametrize(
    ("photo", "if_good", "if_not"),
    [
        (RAMP, {"good", "middling", "finished", "clear", "white_light"}, set()),
        (0.2 + RAMP / 2, {"good", "middling", "white_light"}, set()),
        (ORANGE * (0.3 + RAMP.flip(1) / 1.5), {"good", "middling", "warm"}, set()),
        (torch.where(RAMP > 0.05, SKIN, 0), {"good", "sunlit", "high_key"}, set()),
        (torch.where(RAMP > 0.05, 0.85, 0), {"high_key"}, set()),
        (LEAF * RAMP, {"finished", "foliage"}, set()),
        (RAMP**0.2, set(), set()),
        (RAMP / 3, set(), set()),
        (UNDER_A_SKY, {"backlit", "clear"}, {"backlit"}),
        (0.1 + 0.85 * UNDER_A_SKY, set(), set()),
        (LAMPS, {"night_scenes"}, {"night_scenes"}),
    ],
    ids=[
        "finished",
        "faded",
        "sunset",
        "sunlit",
        "snow",
        "foliage",
        "too bright",
        "too dark",
        "backlit",
        "hazy under a sky",
        "night",
    ],
)
def test_a_photo_joins_the_pools_that_it_can_teach(photo, if_good, if_not):
    assert [set(pools_of(traits_of(photo), is_good, 0.7)) for is_good in (True, False)] == [if_good, if_not]


@pytest.mark.parametrize("shape", [(8, 30), (30, 8), (9, 1)])
def test_orthogonalising_keeps_the_singular_vectors_and_evens_their_values(shape):
    matrix = torch.randn(shape) * torch.logspace(0, -1, shape[1])
    left, _, right = torch.linalg.svd(matrix, full_matrices=False)
    values = left.T @ orthogonalised(matrix) @ right.T
    assert (values.diag() - 1).abs().max() < 0.35 and (values - values.diag().diag()).abs().max() < 1e-3


def test_muon_fits_a_convolution():
    teacher, pupil = torch.nn.Conv2d(2, 4, 3), torch.nn.Conv2d(2, 4, 3)
    images, optimiser = torch.randn(8, 2, 9, 9), Muon(pupil.parameters(), 0.02, 0)
    for _ in range(150):
        optimiser.zero_grad()
        optimiser.step(lambda: (pupil(images) - teacher(images).detach()).square().mean().backward())
    assert (pupil.weight - teacher.weight).abs().max() < 0.05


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


def test_a_lamp_warms_by_the_ratio_of_two_black_bodies_and_keeps_the_brightness():
    def planck(micrometres, kelvins):
        return 1 / math.expm1(14388 / (micrometres * kelvins))

    grey = torch.full((1, 3, 1, 1), 0.4)
    lit = relit(grey, torch.full((1, 1, 1, 1), 1e6 / 3000 - 1e6 / 5000), torch.zeros(1, 1, 1, 1)) ** 2.2
    wanted = planck(0.61, 3000) / planck(0.61, 5000) / (planck(0.465, 3000) / planck(0.465, 5000))
    assert float(lit[0, 0] / lit[0, 2]) == pytest.approx(wanted, rel=0.01)
    assert float(luma(lit)) == pytest.approx(0.4**2.2)

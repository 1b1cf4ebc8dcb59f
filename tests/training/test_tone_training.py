"""Training a head like biqme-tone, on the stand-in backbone."""

import torch
from support import fit, small
from torch.testing import assert_close

import enhtorch
from enhtorch.distortions.simulation import grading
from enhtorch.features import backbone
from enhtorch.heads import Weights
from enhtorch.ops.resize import pool
from enhtorch.training.tone.measuring import BANDS, tone_errors

QUICK = ("--data.photos", "photos", "--data.rounds", 6, "--data.steps", 150, "--trainer.max_epochs", 2)
QUICK += ("--data.validation_share", 0, "--data.batch_size", 4)


def test_it_learns_a_look_from_a_folder_and_from_its_climbers(photos, monkeypatch):
    fit("look", *QUICK, "--model.output", "first.safetensors")
    again = (*QUICK, "--data.negatives_from", "first.safetensors", "--data.climbed_photos", 1)
    fit("look", *again)
    look, photo = enhtorch.BIQMEDeep("runs/look.safetensors"), small()[..., :96, :96] / 255
    assert (look(photo) > look(torch.cat([photo / 3, photo**0.3, photo.flip(1)]))).all()
    assert_close(look.explain(photo), enhtorch.BIQMEDeep().explain(photo))
    records = [Weights.load(name).training for name in ("first.safetensors", "runs/look.safetensors")]
    assert [record["samples"] for record in records] == [4 * 55, 4 * 55 + 10]
    monkeypatch.setattr(backbone.BackboneStatistics, "_statistics", None)
    fit("look", *again, "--model.output", "cached.safetensors")
    assert Weights.load("cached.safetensors").checksum == look.checksum


def test_a_wrong_call_names_its_cause(photos):
    assert "raise data.brightest" in fit("look", *QUICK, "--data.brightest", 0.01, status=2).stderr
    assert "negatives_from" in fit("look", *QUICK, "--data.negatives_from", "biqme", status=2).stderr


def test_the_parts_of_an_error_add_up_and_name_its_direction():
    photo = small()[..., :80, :80] / 255
    errors = tone_errors(torch.cat([photo, photo + 0.1]), photo)
    assert not errors[0].any()
    assert_close(errors[1], 0.1 / BANDS**0.5 * (torch.arange(errors.shape[1]) < BANDS), atol=1e-4, rtol=0)
    grey_change = 0.1 * torch.randn(1, 1, 80, 80)
    assert_close(tone_errors(photo + grey_change, photo).norm(), pool(grey_change, 4).square().mean().sqrt())


def test_a_stop_doubles_the_light_and_the_shoulder_rolls_it_off():
    greys, one = torch.tensor([0.2, 0.8]), torch.tensor(1.0)
    assert_close(grading.exposed(greys, one, 0 * one) ** 2.2, torch.tensor([2 * 0.2**2.2, 1]))
    assert 0.8 < grading.exposed(greys, one, 4 * one)[1] < 1
    assert_close(grading.exposed(greys, 0 * one, 4 * one), greys)

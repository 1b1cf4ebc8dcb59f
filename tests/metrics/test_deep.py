"""BIQMEDeep: its backbone and its commands. All but one test use the stand-in backbone."""

import json
import os
import shutil
from pathlib import Path

import pytest
import torch
from support import (
    ONE_THREAD,
    ROOT,
    command,
    refusal,
    rows_of,
    save,
    small,
    start,
)
from torch.testing import assert_close

import enhtorch
from enhtorch.features import dinov2
from enhtorch.heads import Weights
from enhtorch.heads.plus import FAULTS
from enhtorch.jobs.score.summary import verdict

REAL = """
import json, sys, torch, enhtorch
sys.path.insert(0, sys.argv[1])
from support import photo
from enhtorch.distortions import edits
from enhtorch.distortions.damage import with_luma, luma
import kornia
try:
    deep = enhtorch.BIQMEDeep()
except enhtorch.InputError as error:
    sys.exit(f"unreachable: {error}")
x = photo("coffee")
shaken = torch.stack([x.roll(shift, 3) for shift in range(24)]).float().mean(0) / 255
garish = with_luma(x / 255, kornia.enhance.equalize_clahe(luma(x / 255), 8.0)).clamp(0, 1)
images = torch.cat([x / 255, shaken, garish, edits.sharpen(x[0], 8, 3)[None] / 255])
probe = torch.nn.functional.avg_pool2d(photo()[..., :448, :448].float(), 2).round() / 255
features = enhtorch.features.BackboneStatistics()(probe)[0, ::384]
print(json.dumps([deep(images).tolist(), deep.explain(images)["blur"].tolist(), features.tolist()]))
"""
# Channel 0's mean and deviation after blocks 3, 5, 7 and 9, from the transformers library's Dinov2Model.
PUBLISHED = [-0.02016, 0.02752, -0.01005, 0.03156, 0.01053, 0.05401, -0.01787, 0.13644]


def test_the_real_backbone():
    environment = {name: value for name, value in ONE_THREAD.items() if name != "ENHTORCH_BACKBONE"}
    process = start("-c", REAL, ROOT / "tests", env=environment)
    out, err = process.communicate(timeout=900)
    if "unreachable" in err and not os.environ.get("CI"):
        pytest.skip("the Hugging Face hub cannot be reached")
    assert process.returncode == 0, err
    (original, *spoilt), blur, features = json.loads(out)
    assert features == pytest.approx(PUBLISHED, abs=2e-4)
    assert original > 0.6 and max(spoilt) < original - 0.03 and blur[0] < 0.5 < blur[1]


def test_without_the_network_the_error_says_what_to_get(monkeypatch):
    def offline(*arguments, **options):
        raise ConnectionError("no route")

    monkeypatch.delenv("ENHTORCH_BACKBONE")
    monkeypatch.setattr("huggingface_hub.hf_hub_download", offline)
    message = refusal("score", save("a.png", small()), "--metric", "biqme-deep")
    assert "huggingface.co/facebook/dinov2-small/resolve/" in message and "--backbone" in message


def test_the_file_is_checked_and_read_once(stand_in_backbone, monkeypatch):
    Path("bad").mkdir()
    Path("bad/model.safetensors").write_bytes(
        (stand_in_backbone / "model.safetensors").read_bytes()[:-1] + b"x"
    )
    with pytest.raises(enhtorch.InputError, match=r"model.safetensors: is damaged.*checksum"):
        enhtorch.BIQMEDeep(backbone="bad")
    reads, read = [], dinov2.read
    monkeypatch.setattr(dinov2, "read", lambda *arguments: reads.append(1) or read(*arguments))
    shutil.copytree(stand_in_backbone, "good")
    assert torch.equal(*(enhtorch.BIQMEDeep(backbone="good")(small()) for _ in range(2))) and len(reads) == 1


def test_only_the_used_blocks_are_kept(stand_in_backbone):
    assert len(dinov2.read(stand_in_backbone / "model.safetensors", 2, 28).layers) == 12


def test_half_precision_is_close_and_gives_float32():
    half, whole = (
        enhtorch.BIQMEDeep(backbone_dtype=dtype).features(small())
        for dtype in (torch.bfloat16, torch.float32)
    )
    assert_close(half, whole, atol=0.02, rtol=0.02)
    assert not torch.equal(half, whole)


def test_the_head_is_small():
    assert (ROOT / "enhtorch/weights/biqme-deep.safetensors").stat().st_size < 5e6


def test_explain_follows_the_chosen_metric():
    dark, deep = small() // 3, enhtorch.BIQMEDeep()
    [row] = rows_of(command("score", save("a.png", dark), "--metric", "biqme-deep", "--explain").stdout)
    expected = torch.cat([deep(dark), *deep.explain(dark).values()])
    assert_close(torch.tensor([float(row[name]) for name in ("score", *FAULTS)]), expected)


def test_good_never_stands_beside_a_low_score():
    row = dict.fromkeys(FAULTS, 0.4)
    assert [verdict(row, 0.45), verdict(row, 0.55), verdict(row | {"blur": 0.6}, 0.9)] == [
        "poor",
        "good",
        "blur",
    ]


def test_one_wild_feature_cannot_swamp_the_others():
    head = Weights.load("biqme-deep").head
    features = ((head.low + head.high) / 2).repeat(2, 1)
    features[:, -1] += torch.tensor([10, 40]) * (head.high - head.low)[-1] / 2  # In deviations.
    assert_close(*head.logits(features))

"""The shipped models on photos that they were not trained on, under damage made by other code."""

import pytest
import torch
from PIL import Image, ImageEnhance, ImageFilter, ImageOps
from support import COLOUR_PHOTOS, ROOT, byte, garbage, jpeg, photo, picture, tensor

import enhtorch

DAMAGES = {
    "grey noise": lambda x: byte(x + 15 * torch.randn(x.shape[2:])),
    "colour noise": lambda x: byte(x + 20 * torch.randn(x.shape)),
    "blur": lambda x: tensor(picture(x).filter(ImageFilter.GaussianBlur(2))),
    "oversaturation": lambda x: tensor(ImageEnhance.Color(picture(x)).enhance(4)),
    "crushed contrast": lambda x: byte(128 + 8 * (x - 128.0)),
    "colour cast": lambda x: byte(x * torch.tensor([1.4, 0.9, 0.5])[:, None, None]),
    "halos": lambda x: tensor(picture(x).filter(ImageFilter.UnsharpMask(6, 400, 0))),
    "banding": lambda x: tensor(ImageOps.posterize(picture(x), 3)),
    "JPEG blocks": lambda x: jpeg(x, 5),
    "darkness": lambda x: x // 3,
    "haze": lambda x: 140 + x // 3,
}


@pytest.fixture(params=["biqme", "biqme-mlp", "biqme-plus"])
def metric(request):
    return enhtorch.LearnedMetric(request.param)


@pytest.mark.parametrize("name", COLOUR_PHOTOS)
@pytest.mark.parametrize("damage", DAMAGES)
def test_damage_lowers_the_score(metric, damage, name, request):
    if name == "chelsea" and damage in ("grey noise", "halos") and "plus" not in metric.model:
        reason = "a limit in the model card: on a soft photo, this damage passes for detail"
        request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
    assert metric(DAMAGES[damage](photo(name))) < metric(photo(name))


def test_garbage_scores_below_every_photo(metric):
    scores = metric(garbage(256, 384))
    assert scores.max() < min(metric(photo(name) // 2) for name in (*COLOUR_PHOTOS, "camera"))


def test_short_side_makes_sizes_comparable():
    sizes = [tensor(picture(photo()).resize((side, side), Image.Resampling.LANCZOS)) for side in (256, 1024)]
    plain, standard = (
        abs(metric(sizes[0]) - metric(sizes[1]))
        for metric in (enhtorch.BIQME(), enhtorch.BIQME(short_side=256))
    )
    assert standard < 0.03 < plain


def test_the_files_are_small_and_record_their_data():
    folder = ROOT / "enhtorch/weights"
    sizes = {file.stem: file.stat().st_size for file in folder.glob("*.safetensors")}
    assert sizes.pop("biqme-deep") < 5e6 and sizes.pop("biqme-tone") < 8e6 and sizes.pop("auto-enhance") < 1e6
    assert sum(sizes.values()) < 1e6
    heads = {*sizes, "biqme-deep", "biqme-tone"} - {"niqe"}
    assert {enhtorch.heads.Weights.load(name).training["data"] for name in heads} == {
        "synthetic",
        "ratings and pairs",
        "simulated",
        "edited photos",
    }

"""NIQE, UIQM, UCIQE, LOE, PSNR and SSIM, against values from elsewhere."""

import warnings
from pathlib import Path

import numpy as np
import pytest
import torch
from golden_values import close_to, golden, image_of
from skimage import color, metrics
from support import COLOUR_PHOTOS, byte, command, photo, refusal, rows_of, save, small

import enhtorch
from enhtorch import NIQE, PSNR, SSIM

TRUTH = small("coffee", 2)
DARK = byte(0.5 * 255 * (TRUTH / 255) ** 1.2)


@golden("field")
def test_published_implementations(row, device):
    image = image_of(row, device)
    # NIQE's reference steps through a table, and UCIQE's rounds Lab in fixed point.
    for name, within in (("niqe", 5e-3), ("uiqm", 1e-4), ("uciqe", 3e-3)):
        assert getattr(enhtorch.functional, name)(image).tolist() == close_to(row, name, within=within)
    assert enhtorch.LOE()(image, photo(row["image"]).to(device)).tolist() == close_to(row, "loe", within=1e-5)


@pytest.mark.parametrize("channel", ["rgb", "y"])
@pytest.mark.parametrize("border", [0, 4])
@pytest.mark.parametrize("match_mean", [False, True])
def test_each_protocol_is_scikit_images(channel, border, match_mean):
    a, b = (x[0].permute(1, 2, 0).double().numpy() for x in (DARK, TRUTH))
    if match_mean:
        a = (a * (b @ [0.299, 0.587, 0.114]).mean() / (a @ [0.299, 0.587, 0.114]).mean()).clip(0, 255)
    if channel == "y":
        a, b = (color.rgb2ycbcr(x / 255)[..., :1] for x in (a, b))
    a, b = (x[border : len(x) - border, border : x.shape[1] - border] for x in (a, b))
    options = {"channel_axis": 2, "gaussian_weights": True, "use_sample_covariance": False}
    ssim = metrics.structural_similarity(a, b, data_range=255, **options)
    psnr = metrics.peak_signal_noise_ratio(b, a, data_range=255)
    assert float(PSNR(channel, border, match_mean)(DARK, TRUTH)) == pytest.approx(psnr, abs=5e-3)
    assert float(SSIM(channel, border, match_mean)(DARK, TRUTH)) == pytest.approx(ssim, abs=2e-4)


def test_niqes_y_is_the_grey_of_the_y_plane():
    y = byte(torch.from_numpy(color.rgb2ycbcr(TRUTH[0].permute(1, 2, 0).numpy())[..., 0]))[None, None]
    assert float(NIQE(channel="y")(TRUTH)) == pytest.approx(float(NIQE()(y)), rel=2e-3)


@pytest.mark.parametrize("name", ["niqe", "uiqm", "uciqe"])
def test_a_step_along_the_gradient_raises_the_value(name):
    metric, image = getattr(enhtorch.functional, name), (0.1 + TRUTH / 400).requires_grad_()
    [step] = torch.autograd.grad(metric(image).sum(), image)
    step = step.sign() * (step.abs() > step.abs().quantile(0.98)) / 255  # One level, where it counts most.
    assert metric(image + step) > metric(image - step)


def test_an_image_too_small_for_niqe_fails_alone():
    save("in/a.png", small()[..., :95, :])
    save("in/b.png", small())
    rows = rows_of(command("score", "in", "--metric", "niqe", status=1).stdout)
    assert (
        rows[0]["error"] == "is 128x95 pixels, and NIQE needs at least 96x96" and float(rows[1]["score"]) > 0
    )


def test_niqe_is_refitted_to_photos_and_stored():
    soft = [
        torch.nn.functional.interpolate(photo(name), scale_factor=3, mode="bilinear")
        for name in COLOUR_PHOTOS
    ]
    for i, image in enumerate(
        [
            *soft[:3],
            *(x[..., 48:, 48:] for x in soft[:3]),
            *(x.mT for x in soft[:3]),
            *(x.flip(3) for x in soft[:3]),
        ]
    ):
        save(f"soft/{i}.bmp", image)
    fitted = NIQE.fit("soft")
    assert fitted(soft[3]) < NIQE()(soft[3]) and fitted(soft[3]) < fitted(photo("motorcycle"))
    fitted.save("mine.safetensors")
    [row] = rows_of(
        command("score", save("a.png", TRUTH), "--metric", "niqe", "--weights", "mine.safetensors").stdout
    )
    assert float(row["score"]) == pytest.approx(float(fitted(TRUTH)), rel=1e-4)
    with pytest.raises(enhtorch.InputError, match="sharp patches"):
        NIQE.fit(["a.png"])
    assert "not an enhtorch-niqe file" in refusal(
        "score",
        "a.png",
        "--metric",
        "niqe",
        "--weights",
        Path(enhtorch.__file__).parent / "weights/biqme.safetensors",
    )


def test_score_gives_each_metric_its_own_reference():
    for folder, image in (("ours", DARK), ("truth", TRUTH), ("input", DARK.flip(3))):
        save(f"{folder}/a.png", image)
    line = ("score", "ours", "--metric", "psnr", "--metric", "loe", "--reference", "truth")
    [row] = rows_of(command(*line, "--source", "input", "--match-mean").stdout)
    expected = PSNR(match_mean=True)(DARK, TRUTH), enhtorch.LOE()(DARK, DARK.flip(3))
    assert np.allclose([float(row["psnr"]), float(row["loe"])], torch.cat(expected))
    assert "--source" in refusal(*line)


def test_a_reference_never_comes_from_another_folder():
    for path in ("out/a/0.png", "out/b/0.png", "truth/a/0.png", "flat/0.png"):
        save(path, TRUTH)
    rows = rows_of(command("score", "out", "--metric", "psnr", "--reference", "truth", status=1).stdout)
    assert [bool(row["error"]) for row in rows] == [False, True]
    command("score", "out", "--metric", "psnr", "--reference", "flat")


@pytest.mark.parametrize(
    ("name", "bar", "expected"),
    [("coffee", 100, 5.393), ("coffee", 102, 5.188), ("coffee", 98, 6.723), ("astronaut", 102, 4.262)],
)
def test_niqe_beside_black_bars_follows_the_authors_program(name, bar, expected):
    """The values come from a line-by-line NumPy transcription of the authors' MATLAB release."""
    boxed = torch.nn.functional.pad(photo(name), (0, 0, bar, bar))
    assert float(enhtorch.NIQE()(boxed)) == pytest.approx(expected, rel=3e-3)


@pytest.mark.parametrize("kind", [enhtorch.PSNR, enhtorch.SSIM])
def test_a_difference_that_rounding_hides_is_named(kind):
    truth = (small() / 255) ** 2.2
    with pytest.warns(RuntimeWarning, match="rounds images to 8 bits"):
        kind()((truth / 60 + 5e-4 * torch.randn_like(truth)).clamp(0, 1), truth / 60)
    with warnings.catch_warnings(action="error"):
        kind()(torch.cat([truth, (truth + 0.01 * torch.randn_like(truth)).clamp(0, 1)]), truth)

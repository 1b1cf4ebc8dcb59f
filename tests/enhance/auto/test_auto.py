"""AutoEnhance and its stages."""

import itertools

import numpy as np
import pytest
import skimage.data
import tifffile
import torch
from support import COLOUR_PHOTOS, byte, command, photo, psnr, read_rows, refusal, save, small, small_batch
from torch.testing import assert_close

import enhtorch
from enhtorch import AutoEnhance, functional
from enhtorch.ops import bars
from enhtorch.ops.strips import in_strips

PLUS = enhtorch.BIQMEPlus()


def night(image):
    return byte(torch.poisson(400 * (image / 255) ** 1.3) / 16 + 0.7 * torch.randn(image.shape)) / 255


@pytest.mark.parametrize("name", COLOUR_PHOTOS)
def test_night_and_haze_are_repaired(name):
    good = small(name, 2) / 255
    dark, hazy = night(255 * good), 0.4 + 0.5 * good
    assert psnr(AutoEnhance()(dark), good) > psnr(dark, good) + 8
    assert psnr(AutoEnhance()(hazy), good) > psnr(hazy, good) + 7


def test_noise_is_removed_before_it_is_amplified():
    dark = night(small("chelsea", 2))
    enhanced = AutoEnhance()(dark)
    amplified = (dark * enhanced.mean() / dark.mean()).clamp(0, 1)
    assert functional.noise_level(enhanced) < functional.noise_level(amplified) / 3


def test_a_night_sky_stays_dark():
    stars = (torch.rand(1, 1, 200, 300) > 0.998) * torch.rand(1, 1, 200, 300).sqrt()
    sky = (
        torch.tensor([0.02, 0.03, 0.06])[:, None, None] + stars + 0.003 * torch.randn(1, 3, 200, 300)
    ).clamp(0, 1)
    assert AutoEnhance()(sky).mean() < 0.08


def test_on_dark_photos_the_ascent_gains_and_beats_a_grid():
    gains = []
    for name in COLOUR_PHOTOS:
        dark = night(small(name, 2))
        start, ours = (float(PLUS(AutoEnhance(steps=steps)(dark))) for steps in (0, 5))
        settings = itertools.product((0.1, 0.3, 0.5, 0.9), (0.1, 1.0, 4.0), (0.1, 1.0, 4.0))
        grid = max(float(PLUS(functional.rice(functional.agcwd(dark, b), e, s))) for b, e, s in settings)
        gains.append((ours - start, ours - grid))
    assert np.min(gains) > -0.002 and (np.mean(gains, 0) > 0.005).all(), gains


@pytest.mark.parametrize("last", [lambda x: x / 10, lambda x: 0.5 + 0.4 * x], ids=["to night", "to haze"])
def test_a_fade_does_not_flicker(last):
    """Flicker is a frame that leaves the line between its neighbours."""
    image = small("coffee", 4) / 255
    frames = torch.lerp(image, last(image), torch.linspace(0, 1, 60)[:, None, None, None])
    enhanced = AutoEnhance()(frames)
    assert enhanced.diff(n=2, dim=0).abs().mean((1, 2, 3)).max() / 2 < 3 / 255
    assert psnr(enhanced[-1:], frames[-1:]) < 20


def test_strength_scales_the_change():
    dark = small_batch()[:2] / 1000
    none, half, whole = (AutoEnhance(strength, steps=1)(dark) for strength in (0, 0.5, 1))
    assert_close(none, dark)
    assert_close(half, (dark + whole) / 2)
    with pytest.raises(enhtorch.InputError, match="strength must be in"):
        AutoEnhance(-1)


def test_it_reports_the_truth_and_does_not_depend_on_its_batch(device):
    images = torch.cat([small_batch()[:2] // 6, small_batch()[2:3]]).to(device)
    with torch.inference_mode():
        tuned = AutoEnhance(steps=2).tune(images.clone())
    assert_close(tuned.scores_before, PLUS(images), atol=1e-3, rtol=0)
    assert_close(tuned.scores_after, PLUS(tuned.images), atol=1e-3, rtol=0)
    assert tuple(tuned.parameters) == AutoEnhance.parameter_names
    assert_close(AutoEnhance(steps=2)(images[1:2]), tuned.images[1:2], atol=5e-3, rtol=0)
    assert_close(AutoEnhance().render(images, tuned), tuned.images)


@pytest.mark.parametrize("size", [(16, 16), (17, 130)])
@pytest.mark.parametrize("channels", [1, 3])
def test_flat_and_tiny_images_come_back_finite(size, channels):
    flat = torch.tensor([0, 0.5, 1])[:, None, None, None].expand(3, channels, *size)
    enhanced = AutoEnhance(steps=2)(flat)
    assert enhanced.shape == flat.shape and enhanced.isfinite().all()


def test_strips_leave_no_seam(monkeypatch):
    dark, enhancer = night(photo()), AutoEnhance(steps=0)
    whole = enhancer(dark)
    for user in ("enhtorch.enhance.auto.rendering", "enhtorch.ops.denoise"):
        monkeypatch.setattr(f"{user}.in_strips", lambda image, work, *_: in_strips(image, work, 512 * 128))
    assert_close(enhancer(dark), whole, atol=1e-4, rtol=0)


def test_the_stages_undo_their_faults():
    good = small("astronaut", 2) / 255
    noisy = (good + 0.06 * torch.randn_like(good)).clamp(0, 1)
    assert psnr(functional.denoise(noisy), good) > psnr(noisy, good) + 2
    assert_close(functional.denoise(good, 0), good, atol=1e-5, rtol=0)
    assert_close(functional.levels(0.2 + 0.8 * good, black=0.2), good, atol=1e-5, rtol=0)
    grey = good[:, 1:2].expand_as(good)
    assert (
        psnr(functional.white_balance(0.8 * grey * torch.tensor([0.8, 1, 1.25])[:, None, None]), 0.8 * grey)
        > 50
    )
    backlit = torch.cat([good / 6, 0.7 + 0.3 * good], 3)
    shadows, lights = (functional.lift_shadows(backlit, 2) / backlit.clamp_min(1e-3)).chunk(2, 3)
    assert shadows.median() > 1.8 and lights.median() < 1.01


def test_the_command_keeps_16_bits_and_resumes():
    samples = (small()[0].permute(1, 2, 0).numpy() * 30.0).astype(np.uint16)
    save("dark/b.png", small("coffee") // 6)
    tifffile.imwrite("dark/a.tif", samples, photometric="rgb")
    command("enhance", "dark/a.tif", "--method", "auto", "--output", "out")
    command("enhance", "dark", "--method", "auto", "--output", "out", "--resume")
    written, rows = tifffile.imread("out/a.tif"), read_rows("out/enhanced.csv")
    assert (
        written.dtype == np.uint16 and len(np.unique(written)) > 1000 and written.mean() > 3 * samples.mean()
    )
    assert len(rows) == 2 and all(
        float(row["score_after"]) > float(row["score_before"]) + 0.2 for row in rows
    )
    assert "same settings" in refusal(
        "enhance", "dark", "--method", "auto", "--output", "out", "--resume", "--strength", 0.5
    )


def test_the_default_method_points_to_auto_only_if_it_leaves_photos_dark():
    save("dark.png", small() // 20)
    save("good.png", small())
    hints = [
        "--method auto" in command("enhance", f"{name}.png", "--output", name).stderr
        for name in ("dark", "good")
    ]
    assert hints == [True, False]


GOOD = small("chelsea", 2) / 255


def test_water_gets_its_red_back_named_or_not():
    murky = GOOD * torch.tensor([0.2, 0.5, 0.4]).view(3, 1, 1) + torch.tensor([0.05, 0.35, 0.25]).view(
        3, 1, 1
    )
    for scene in ("auto", "underwater"):
        enhanced = AutoEnhance(scene=scene)(murky)
        assert psnr(enhanced, GOOD) > psnr(murky, GOOD) + 3 and enhanced[:, 0].mean() > enhanced[:, 2].mean()
    lawn = GOOD * torch.tensor([0.5, 1.0, 0.3]).view(3, 1, 1)
    assert AutoEnhance().tune(lawn).parameters["red_refill"] < 0.05


def test_a_black_backdrop_stays_dark_and_neutral():
    image = (torch.tensor([1.0, 3, 1]).view(1, 3, 1, 1) + torch.randn(1, 3, 300, 400)).clamp(
        0, 255
    ).round() / 255
    image[..., 70:220, 90:315] = GOOD[..., :225] * 0.45
    ground = AutoEnhance()(image)[..., :50, :].mean((0, 2, 3))
    assert ground.max() < 0.06 and ground.max() - ground.min() < 0.02


@pytest.mark.parametrize("scene", ["auto", "backlit"])
def test_a_backlit_subject_is_lifted_under_the_same_sky(scene):
    sky = torch.tensor([0.6, 0.75, 0.95]).view(1, 3, 1, 1) + 0.01 * torch.randn_like(GOOD)
    above, below = AutoEnhance(scene=scene)(torch.cat([sky, GOOD / 6], 2)).chunk(2, 2)
    assert below.mean() > 1.7 * GOOD.mean() / 6
    assert (above - sky).mean(3).abs().max() < 0.06  # In every row, so there is no halo.


def test_a_silhouette_before_a_window_is_lifted_with_no_halo():
    portrait = small("astronaut", 2) / 255
    down, across = torch.meshgrid(torch.linspace(0, 1, 256), torch.linspace(-1, 1, 256), indexing="ij")
    is_subject = down > 0.15 + across.square()
    photo = torch.where(is_subject, portrait / 8, 0.85 + 0.005 * torch.randn_like(portrait))
    enhanced = AutoEnhance()(photo)
    assert enhanced[..., is_subject].mean() > 2 * photo[..., is_subject].mean()
    is_near = torch.nn.functional.max_pool2d(is_subject[None].float(), 9, 1, 4)[0].bool()
    assert abs(enhanced[..., is_near & ~is_subject].mean() - enhanced[..., ~is_near].mean()) < 2 / 255


def test_a_veil_that_thickens_is_removed_where_it_is_thick():
    good = small("coffee", 2) / 255
    hazy = torch.lerp(good, torch.tensor(0.75), torch.linspace(0.1, 0.7, 300))
    named, unaided = (AutoEnhance(scene=scene)(hazy) for scene in ("haze", "auto"))
    assert psnr(named, good) > max(psnr(hazy, good) + 3, psnr(unaided, good))


def test_overexposure_is_brought_down_but_not_a_white_backdrop():
    burnt = (1.6 * GOOD + 0.1).clamp(0, 1)
    assert AutoEnhance()(burnt).mean() < burnt.mean() - 0.1
    product = torch.nn.functional.pad(GOOD, (90,) * 4, value=1)
    assert not AutoEnhance(ignore_bars=False).tune(product).parameters["gamma"] > 1.2


def test_the_scene_is_checked_and_recorded():
    save("in/a.png", small())
    command("enhance", "in", "--method", "auto", "--scene", "haze", "--output", "out")
    assert float(read_rows("out/enhanced.csv")[0]["veil"]) > 0.3
    assert "same settings" in refusal("enhance", "in", "--method", "auto", "--output", "out", "--resume")
    with pytest.raises(enhtorch.InputError, match="scene must be one of"):
        AutoEnhance(scene="beach")


@pytest.mark.parametrize("name", ["grass", "gravel"])
def test_a_photo_that_is_not_brightened_keeps_its_texture_unless_denoising_is_asked_for(name):
    def detail(images):
        return float(
            (images - torch.nn.functional.avg_pool2d(images, 3, 1, 1, count_include_pad=False)).std()
        )

    texture = (torch.from_numpy(getattr(skimage.data, name)()[:256, :256].copy()) / 255).expand(1, 3, -1, -1)
    for change in (enhtorch.AutoEnhance(), enhtorch.BIQMEPlusLoss.repair):
        assert detail(change(texture)) > 0.95 * detail(texture)
    assert detail(enhtorch.AutoEnhance(denoise=1)(texture)) < 0.85 * detail(texture)


def test_denoising_can_be_turned_off():
    dark = (small() / 255 / 6 + 0.01 * torch.randn(1, 3, 128, 128)).clamp(0, 1)
    usual, off = (functional.noise_level(enhtorch.AutoEnhance(denoise=amount)(dark)) for amount in (None, 0))
    assert off > 2 * usual
    with pytest.raises(enhtorch.InputError, match="denoise must be"):
        enhtorch.AutoEnhance(denoise=float("nan"))


def test_a_video_in_chunks_is_as_smooth_as_in_one_piece():
    gains = 0.3 + 0.02 * (torch.arange(40) % 2)
    video, enhancer = small()[..., ::4, ::4] / 255 * gains[:, None, None, None], enhtorch.AutoEnhance()

    def found(size, state):
        return torch.cat(
            [enhancer.tune_sequence(chunk, state).parameters["gain"] for chunk in video.split(size)]
        )

    chunked = found(3, enhtorch.SequenceState())
    assert_close(chunked, found(40, enhtorch.SequenceState()), atol=1e-4, rtol=0)
    assert chunked[10:].diff().abs().max() < found(3, None)[10:].diff().abs().max() / 3


def test_bars_do_not_hide_a_cut_and_are_looked_for_once(monkeypatch):
    shots = small()[..., :72] / 255, 0.3 + small("coffee", 3)[..., :128, :72] / 510
    video = torch.nn.functional.pad(torch.cat([shot for shot in shots for _ in range(3)]), (78, 78))
    enhancer, looks, find = enhtorch.AutoEnhance(), [], bars.find_picture
    monkeypatch.setattr(bars, "find_picture", lambda images: looks.append(1) or find(images))
    assert_close(enhancer.tune_sequence(video).images, enhancer(video), atol=1e-3, rtol=0)
    assert len(looks) == 2

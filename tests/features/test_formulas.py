"""Formulas that have no golden values, against short NumPy versions. Also frames that are no photograph."""

import numpy as np
import pytest
import scipy.stats
import torch
from scipy.ndimage import gaussian_filter, uniform_filter
from scipy.spatial.distance import jensenshannon
from skimage.color import rgb2hsv
from support import COLOUR_PHOTOS, byte, garbage, small

import enhtorch
from enhtorch.metrics import riqmc
from enhtorch.metrics.fidelity import PSNR, SSIM
from enhtorch.metrics.rciqm import metric as rciqm
from enhtorch.metrics.rciqm.prediction import bilateral
from enhtorch.metrics.registry import build_metric

REFERENCE = small("coffee")[..., :96, :128]
IMAGE = byte(40 + 0.9 * REFERENCE.flip(1) * torch.tensor([0.8, 1.0, 0.6])[:, None, None])


def rgb(image):
    return image[0].permute(1, 2, 0).numpy().astype(float)


def grey(image):
    return np.floor(rgb(image) @ [0.298936021293775, 0.587043074451121, 0.114020904255103] + 0.5)


def plane(values):
    return torch.from_numpy(values).float()[None]


def shares(image):
    return np.bincount(grey(image).astype(int).ravel(), minlength=256) / image[0, 0].numel()


def local(a, b):
    """Means, variances and the covariance in an 11x11 Gaussian window."""
    mean_a, mean_b, aa, bb, ab = (gaussian_filter(v, 1.5, radius=5) for v in (a, b, a * a, b * b, a * b))
    return mean_a, mean_b, (aa - mean_a**2).clip(0), (bb - mean_b**2).clip(0), ab - mean_a * mean_b


@pytest.mark.parametrize(("zeta", "phi"), [(0.01, 1.0), (0.2, 2.5)])
def test_cpcqi(zeta, phi, device):
    mean_a, mean_b, aa, bb, ab = local(grey(REFERENCE), grey(IMAGE))
    pcqi = 4 / np.pi * np.arctan((ab + 3) / (aa + 3)) * (ab + 3) / (np.sqrt(aa * bb) + 3)
    pcqi *= np.exp(-np.abs(mean_a - mean_b) / 256)
    a, b = (rgb2hsv(rgb(image))[..., 1] for image in (IMAGE, REFERENCE))
    expected = (pcqi * ((2 * a * b + zeta) / (a**2 + b**2 + zeta)) ** phi)[5:-5, 5:-5].mean()
    assert expected < 0.99 * pcqi[5:-5, 5:-5].mean()
    actual = enhtorch.CPCQI(zeta, phi)(IMAGE.to(device), REFERENCE.to(device))
    assert float(actual) == pytest.approx(expected, abs=1e-4)


def test_riqmcs_comfort_terms(device):
    values = grey(IMAGE).ravel()
    expected = [np.exp(-(((values.mean() - 110) / 40) ** 2)), shares(IMAGE).var()]
    expected += [np.tanh(scipy.stats.skew(values)), np.tanh(abs(scipy.stats.kurtosis(values)) / 3)]
    assert riqmc.comfort(plane(grey(IMAGE)).to(device))[0].tolist() == pytest.approx(expected, rel=1e-3)
    assert float(enhtorch.RIQMC()(IMAGE, IMAGE)) == pytest.approx(
        np.dot(expected, riqmc.COMFORT_WEIGHTS), abs=1e-5
    )


def test_rciqms_bilateral_filter():
    values = grey(IMAGE)[:12, :14]
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(values, 1, "symmetric"), (3, 3))
    distances = np.array([[2, 1, 2], [1, np.inf, 1], [2, 1, 2]])
    weights = np.exp(-distances / (2 * 1.3**2) - (windows - values[..., None, None]) ** 2 / (2 * 12**2))
    expected = (weights * windows).sum((2, 3)) / weights.sum((2, 3))
    assert bilateral(plane(values), 1.3, 12)[0].numpy() == pytest.approx(expected, abs=1e-3)


def test_rciqms_free_energy(device):
    values = grey(IMAGE)
    prediction = uniform_filter(values, 4) + 0.123
    mean_a, mean_b, aa, bb, ab = local(values, prediction)
    ssim = (
        (2 * mean_a * mean_b + 6.5025)
        / (mean_a**2 + mean_b**2 + 6.5025)
        * (2 * ab + 58.5225)
        / (aa + bb + 58.5225)
    )
    counts = np.histogram(ssim * (values - prediction), np.arange(-255.5, 256))[0] + 0.5
    actual = rciqm.free_energy(plane(values).to(device), plane(prediction).to(device))
    assert float(actual) == pytest.approx(scipy.stats.entropy(counts, base=2), abs=1e-3)


@pytest.mark.parametrize(("s", "t"), [(0.0, 1.0), (0.7, 2.0)])
def test_rciqms_divergences(s, t):
    own, original = shares(IMAGE), shares(REFERENCE)
    equalised = np.bincount(np.floor(255 * original.cumsum() + 0.5).astype(int), original, 256)
    expected = t * (jensenshannon(own, original, 2) ** 2 + s * jensenshannon(own, equalised, 2) ** 2)
    whole, bottom_up = (
        enhtorch.RCIQM(equalised_weight=s, top_down_weight=w)(IMAGE, REFERENCE) for w in (t, 0)
    )
    assert float(whole - bottom_up) == pytest.approx(expected, abs=1e-4)


def test_lis_non_structural_features(device):
    red, green, blue = rgb(IMAGE).transpose(2, 0, 1)
    chroma = red + green * np.exp(2j * np.pi / 3) + blue * np.exp(4j * np.pi / 3)
    around = sum(
        part * uniform_filter(own, 8, origin=-1) for part, own in ((1, chroma.real), (1j, chroma.imag))
    )
    abnormal = (np.abs(np.angle(chroma * around.conj(), deg=True)) > 10) & (np.abs(chroma) > 1e-9)
    opponents = np.stack([red - green, (red + green) / 2 - blue]).reshape(2, -1)
    colourfulness = np.hypot(*opponents.std(1, ddof=1)) + 0.3 * np.hypot(*opponents.mean(1))
    blocks = grey(IMAGE).reshape(6, 16, 8, 16)
    high, low = blocks.max((1, 3)), blocks.min((1, 3))
    expected = [abnormal.mean(), colourfulness, scipy.stats.entropy(shares(IMAGE), np.ones(256))]
    expected += [
        (blocks.mean((1, 3)) * (high - low) / (high + low)).mean(),
        scipy.stats.entropy(shares(IMAGE), base=2),
    ]
    actual = enhtorch.features.NonStructural()(IMAGE.to(device))[0].tolist()
    assert actual == pytest.approx(expected, rel=1e-4, abs=3e-4) and expected[0] > 0.01


def test_psnr_and_ssim_are_scikit_images():
    from skimage.metrics import peak_signal_noise_ratio, structural_similarity

    pair, window = (rgb(IMAGE), rgb(REFERENCE)), {"gaussian_weights": True, "use_sample_covariance": False}
    assert float(PSNR()(IMAGE, REFERENCE)) == pytest.approx(peak_signal_noise_ratio(*pair, data_range=255))
    expected = structural_similarity(*pair, data_range=255, channel_axis=2, **window)
    assert float(SSIM()(IMAGE, REFERENCE)) == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("name", ["pcqi", "cpcqi", "riqmc", "rciqm"])
@pytest.mark.parametrize("scene", [*COLOUR_PHOTOS, "camera"])
def test_no_blank_clipped_or_garbage_frame_beats_its_reference(name, scene):
    metric, reference = build_metric(name), small(scene, 2) / 255
    ramp = torch.linspace(0, 1, reference.shape[3]).expand_as(reference)
    clipped = [(reference > 0.5).float(), (8 * reference).clamp(0, 1), (reference - 0.7).clamp(0, 1)]
    frames = torch.cat([garbage(*reference.shape[2:]), ramp, *clipped])
    gains = metric(frames, reference) - metric(reference, reference)
    assert ((gains < 0) == metric.higher_is_better).all(), gains

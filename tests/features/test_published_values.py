"""Values from published implementations of each method, on scikit-image's photos."""

import torch
from golden_values import close_to, golden, image_of
from support import byte

import enhtorch
from enhtorch.features import BibleSharpness, Brisque, WaveletEnergy, feature_set
from enhtorch.features.saliency import sdsp
from enhtorch.metrics.rciqm.metric import residual_entropy
from enhtorch.metrics.rciqm.prediction import autoregressive
from enhtorch.ops.pixels import Pixels


@golden("inputs")
def test_the_inputs_are_the_tables(row, device):
    image = image_of(row, device)
    assert [*image.shape[2:], int(image.sum())] == [int(row[name]) for name in ("height", "width", "sum_rgb")]
    # In float32, a grey within 1e-5 of a half can round the other way.
    assert abs(int(Pixels(image).grey.double().sum()) - int(row["sum_grey"])) < 1e-4 * image[0, 0].numel()


@golden("biqme")
def test_biqme_features(row, device):
    features, image = feature_set("biqme"), image_of(row, device)
    for name, value in zip(features.names, features(image)[0].tolist(), strict=True):
        column = f"{name}_aligned" if name in ("le2", "le3") else name
        assert [value] == close_to(row, column, within=2e-3 if name == "ggd_shape" else 5e-4), name
    assert WaveletEnergy("published")(image)[0].tolist() == close_to(row, "le2", "le3", within=1e-4)


@golden("pcqi")
def test_pcqi(row, device):
    reference = image_of(row | {"variant": "crop" if "_vs_" in row["variant"] else "orig"}, device)
    assert enhtorch.PCQI()(image_of(row, device), reference).tolist() == close_to(row, "score", within=3e-4)


@golden("brisque")
def test_brisque(row, device):
    columns = (f"f{i}" for i in range(1, 37))
    assert Brisque()(image_of(row, device))[0].tolist() == close_to(row, *columns, within=5e-3)


@golden("bible")
def test_bible(row, device):
    image = image_of(row, device)
    values = [float(BibleSharpness()(image)), float(sdsp(image.float()).mean())]
    assert values == close_to(row, "score_aligned", "mean_sdsp", within=1e-3)


@golden("ar")
def test_autoregressive_predictor(row, device):
    grey = Pixels(image_of(row, device)).grey
    residuals = grey - autoregressive(grey)
    values = [
        float(v)
        for v in (residual_entropy(residuals), residuals.abs().mean(), residuals.square().mean().sqrt())
    ]
    assert values == close_to(row, "free_energy", "mean_abs_residual", "rms_residual", within=2e-4)


@golden("agcwd")
def test_agcwd(row, device):
    value = byte(255 * enhtorch.functional.agcwd(image_of(row, device), float(row["lambda"])).amax(1)).cpu()
    shares = torch.bincount(value.flatten()) / value.numel()
    entropy = float(-torch.xlogy(shares, shares).sum() / torch.tensor(2.0).log())
    assert [int(value.sum()), entropy] == close_to(row, "sum_v", "entropy_v", within=1e-5)

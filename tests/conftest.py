import contextlib
import hashlib
import os
import shutil
import subprocess

import pytest
import safetensors.torch
import torch
from hypothesis import HealthCheck, settings
from support import COLOUR_PHOTOS, save, small

from enhtorch.features import backbone, dinov2
from enhtorch.heads import Weights
from enhtorch.ops.backend import failed_kernels, general_path

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # For deterministic algorithms on CUDA.
torch.set_num_threads(1)
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def stand_in_backbone(tmp_path_factory):
    """A tiny random network in DINOv2's layout, on 2x2 patches. It needs no download."""
    width, random = dinov2.WIDTH, torch.Generator().manual_seed(0)
    shapes = {"embeddings.patch_embeddings.projection": (width, 3, 14, 14)}
    tensors = {"embeddings.cls_token": torch.zeros(1, 1, width)}
    tensors["embeddings.position_embeddings"] = torch.randn(1, 10, width, generator=random)
    for block in (f"encoder.layer.{number}" for number in range(max(backbone.DINOV2_SMALL.blocks))):
        shapes |= {f"{block}.attention.attention.{part}": (12, width) for part in ("query", "key", "value")}
        shapes |= {f"{block}.attention.output.dense": (width, 12), f"{block}.mlp.fc1": (8, width)}
        shapes |= {f"{block}.mlp.fc2": (width, 8), f"{block}.norm1": (width,), f"{block}.norm2": (width,)}
        tensors |= {f"{block}.layer_scale{number}.lambda1": torch.ones(width) for number in (1, 2)}
    for name, shape in shapes.items():
        tensors[f"{name}.weight"] = torch.randn(shape, generator=random) / 20
        tensors[f"{name}.bias"] = torch.zeros(shape[0])
    folder, content = tmp_path_factory.mktemp("backbone"), safetensors.torch.save(tensors)
    (folder / "model.safetensors").write_bytes(content)

    # Its features are brought near those that the shipped head knows.
    head, statistics = Weights.load("biqme-deep").head, backbone.BackboneStatistics._statistics

    def familiar(self, images):
        low, high = (ends[-len(self.names) :].to(images.device) for ends in (head.low, head.high))
        return torch.lerp(low, high, 0.4 + 0.2 * statistics(self, images).sigmoid())

    familiar.unscaled = statistics
    with pytest.MonkeyPatch.context() as patch:
        model = dinov2.MODEL._replace(sha256=hashlib.sha256(content).hexdigest())
        patch.setattr(backbone, "DINOV2_SMALL", backbone.DINOV2_SMALL._replace(model=model, side=28))
        patch.setattr(backbone.BackboneStatistics, "_statistics", familiar)
        patch.setenv("ENHTORCH_BACKBONE", str(folder))
        yield folder


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("enhtorch.errors._warned", set())
    torch.manual_seed(0)


@pytest.fixture(params=["cpu", "general", *["cuda"] * torch.cuda.is_available()])
def device(request):
    """The CPU with its kernels, the CPU on the general path, and CUDA where it is present."""
    with general_path() if request.param == "general" else contextlib.nullcontext():
        yield torch.device("cuda" if request.param == "cuda" else "cpu")
    assert not failed_kernels()  # Or the test would have passed on plain torch alone.


@pytest.fixture
def photos(tmp_path):
    """Four small photos in ./photos, by their paths."""
    images = {f"photos/{name}.png": small(name) for name in sorted(COLOUR_PHOTOS)}
    for path, image in images.items():
        save(path, image)
    return images


@pytest.fixture
def page():
    """A page of a real browser."""
    from playwright.sync_api import expect, sync_playwright

    chromium = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    if not chromium:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("Chromium is not installed")
    expect.set_options(timeout=30_000)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser.new_page()
        browser.close()


@pytest.fixture
def exiftool():
    if not shutil.which("exiftool"):
        (pytest.fail if os.environ.get("CI") else pytest.skip)("ExifTool is not installed")
    return lambda *arguments: subprocess.run(["exiftool", *arguments], capture_output=True, check=True).stdout

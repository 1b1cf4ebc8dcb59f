import contextlib
import gc
import os
import runpy
import shutil
import subprocess

import pytest
import stand_in
import torch
from hypothesis import HealthCheck, settings
from support import COLOUR_PHOTOS, TESTS, save, small

from enhtorch.cli.process import reuse_freed_memory
from enhtorch.ops.backend import failed_kernels, general_path

os.environ.setdefault("CUBLAS_WORKSPACE_CONFIG", ":4096:8")  # For deterministic algorithms on CUDA.
# Each process of pytest has one core, so a command starts workers only where a test asks for them.
os.environ["LOKY_MAX_CPU_COUNT"] = "1"
torch.set_num_threads(1)
runpy.run_path(TESTS / "sitecustomize.py")
reuse_freed_memory()
# If the first backward pass came after an export, torch would start a thread for a pretended GPU,
# and then refuse every backward pass in a forked worker.
torch.ones((), requires_grad=True).backward()
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# These files take longest, so they start first, and no worker is left alone with one at the end.
SLOWEST = ("test_compiling", "test_modes", "test_ranks_and_restarts", "test_interrupted_runs", "test_triton")


def pytest_collection_modifyitems(items):
    items.sort(key=lambda item: item.path.stem not in SLOWEST)
    gc.freeze()  # What is imported by now stays to the end.


def pytest_sessionfinish():
    gc.freeze()  # Or pytest would search all objects several times before it exits.


@pytest.fixture(scope="session", autouse=True)
def stand_in_backbone(tmp_path_factory):
    stand_in.write(folder := tmp_path_factory.mktemp("backbone"))
    with pytest.MonkeyPatch.context() as patch:
        stand_in.use(folder, patch)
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
def two_cores(monkeypatch):
    """A command starts two workers by default, as on a user's machine."""
    monkeypatch.setattr("joblib.cpu_count", lambda: 2)


@pytest.fixture
def quick_tracing(monkeypatch):
    """Garbage collection, and a stack trace for each node, would take half the time of a graph's capture."""
    monkeypatch.setattr("torch.fx.config.do_not_emit_stack_traces", True, raising=False)
    gc.disable()
    yield
    gc.enable()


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

"""The Triton kernels without a GPU: in the interpreter, and built ahead of time."""

import json

import pytest
from support import ONE_THREAD, TESTS, finish, start

pytest.importorskip("triton")
pytest.importorskip("enhtorch.kernels")
TARGETS = ("sm_75", "sm_80", "sm_90", "gfx942")


def test_the_kernels_in_the_interpreter():
    environment = ONE_THREAD | {"TRITON_INTERPRET": "1"}  # Triton reads this when it is imported.
    process = start(
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        TESTS / "kernels/triton_interpreted.py",
        env=environment,
    )
    out, err = process.communicate(timeout=900)
    assert process.returncode == 0 and " passed" in out and "skipped" not in out, out + err


@pytest.fixture(scope="module")
def spills_by_target():
    pytest.importorskip("triton", minversion="3.5")  # Before, it needs tools that it does not bring.
    return json.loads(finish(start(TESTS / "kernels/triton_builds.py", *TARGETS))[0])


@pytest.mark.parametrize("target", TARGETS)
def test_every_kernel_builds_with_no_spill(target, spills_by_target):
    spills = spills_by_target[target]
    files = {path.stem for path in (TESTS.parent / "enhtorch/kernels/triton").glob("*.py")}
    assert {label.split(".")[3] for label in spills} == files - {"__init__", "launch"}
    assert not any(spills.values()), spills

"""Which module may import which."""

import ast
import graphlib
import importlib
import re
import shutil

import pytest
from support import ROOT, finish, small, start

import enhtorch
from enhtorch.moved import MOVED, new_path

ORDER = (
    *("version", "moved", "errors", "ops", "io", "runtime", "features", "heads", "metrics", "distortions"),
    *("enhance", "loss", "tuning", "kernels", "functional", "jobs", "evaluation", "training", "study"),
    *("benchmark", "gpu_check", "cli", "__main__"),
)
FILES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): path
    for path in (ROOT / "enhtorch").rglob("*.py")
}


def imports_of(module):
    """Also those inside functions."""
    found = set()
    for node in ast.walk(ast.parse(FILES[module].read_text())):
        if isinstance(node, ast.Import):
            found |= {alias.name for alias in node.names}
        elif isinstance(node, ast.ImportFrom):
            parts = (f"{node.module}.{alias.name}" for alias in node.names)
            found |= {part if part in FILES else node.module for part in parts}
        elif isinstance(node, ast.Call) and ast.unparse(node.func).endswith("import_module"):
            found |= named_by(node.args[0], module)
    return found


def named_by(argument, module):
    """Return what import_module may load. A name that is filled in stands for each one that could fit."""
    if isinstance(argument, ast.Constant):
        return {argument.value}
    if not isinstance(argument, ast.JoinedStr):
        assert module in ("enhtorch.runtime.plugins", "enhtorch.moved")  # They load what a user names.
        return set()
    if module.endswith(".registry"):
        registry = importlib.import_module(module)
        entries = getattr(registry, "METRICS", None) or registry.ENHANCERS
        return {argument.values[0].value + entry.home.rpartition(".")[0] for entry in entries.values()}
    return {name for name in FILES if name.startswith(argument.values[0].value)}


IMPORTS = {module: imports_of(module) for module in FILES if module != "enhtorch"}
# These two load the kernels by name when they are first needed, and go on without them.
SEAM = {"enhtorch.ops.backend", "enhtorch.runtime.first_use"}
KERNEL_LOADS = {module: {name for name in IMPORTS[module] if ".kernels" in name} for module in SEAM}
IMPORTS |= {module: IMPORTS[module] - KERNEL_LOADS[module] for module in SEAM}


def folder(module):
    """The root package offers everything, so only the commands may use it."""
    return [*module.split("."), "cli"][1]


def test_a_folder_imports_only_from_those_before_it():
    wrong = [
        f"{module} imports {other}"
        for module, others in IMPORTS.items()
        for other in others & set(FILES)
        if ORDER.index(folder(other)) > ORDER.index(folder(module))
    ]
    assert not wrong


def test_imports_by_name_are_seen():
    assert "enhtorch.metrics.niqe" in IMPORTS["enhtorch.metrics.registry"]
    assert "enhtorch.enhance.rohim" in IMPORTS["enhtorch.enhance.registry"]
    assert all(KERNEL_LOADS.values())


def test_the_tests_mirror_the_package():
    tested = {path.parent.relative_to(ROOT / "tests") for path in (ROOT / "tests").glob("*/**/test_*.py")}
    folders = {path.parent.name for path in (ROOT / "enhtorch").glob("*/__init__.py")}
    assert folders == {path.parts[0] for path in tested}
    assert all((ROOT / "enhtorch" / path / "__init__.py").exists() for path in tested)


def test_no_module_imports_by_an_old_path_or_stands_at_one():
    assert not [name for name in set(FILES).union(*IMPORTS.values()) if new_path(name)]
    assert set(MOVED.values()) <= set(FILES)


def test_the_example_uses_public_names_alone():
    assert not re.findall(r"from enhtorch|import enhtorch\.", (ROOT / "examples/low_light.py").read_text())


def test_there_is_no_import_circle():
    assert len(list(graphlib.TopologicalSorter(IMPORTS).static_order())) > len(IMPORTS)


def test_only_kernels_know_of_kernels_and_compilers():
    prefixes = ("numba", "llvmlite", "triton", "enhtorch.kernels")
    knowing = {module for module, others in IMPORTS.items() if any(o.startswith(prefixes) for o in others)}
    assert all(folder(module) == "kernels" for module in knowing)


def test_scoring_imports_little(photos):
    program = """
import sys, enhtorch
assert "torch" not in sys.modules
enhtorch.score_images(["photos/coffee.png"], enhtorch.BIQMEPlus())
slow = {"torchvision", "lightning", "kornia", "sklearn", "matplotlib", "pyarrow", "torch._dynamo"}
slow |= {"skimage", "tifffile", "imagecodecs", "openpyxl", "huggingface_hub", "scipy.stats"}
print(*slow & set(sys.modules))
"""
    assert finish(start("-c", program))[0].strip() == ""


def test_without_the_kernels_it_gives_the_same_scores_in_silence(photos):
    shutil.copytree(ROOT / "enhtorch", "enhtorch", ignore=shutil.ignore_patterns("kernels", "__pycache__"))
    program = """
import importlib.util, sys
sys.meta_path[:] = [finder for finder in sys.meta_path if "editable" not in repr(finder).lower()]
import enhtorch
score = float(enhtorch.score_images(["photos/astronaut.png"]))
assert importlib.util.find_spec("enhtorch.kernels") is None and "numba" not in sys.modules
print(enhtorch.__file__, score)
"""
    path, score = finish(start("-W", "error::RuntimeWarning", "-c", program))[0].split()
    assert not path.startswith(str(ROOT))
    assert float(score) == pytest.approx(float(enhtorch.BIQME()(small())), abs=5e-4)

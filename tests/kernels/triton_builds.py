"""Builds every Triton kernel for GPUs that need not be present, and prints their spills as JSON.

python tests/kernels/triton_builds.py sm_80 gfx942
"""

import json
import re
import subprocess
import sys
import tempfile

import torch
import triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from triton.runtime.jit import JITFunction, mangle_type

import enhtorch.kernels.triton  # noqa: F401
from enhtorch.kernels.base import as_tuple
from enhtorch.kernels.examples import EXAMPLES, awkward_images
from enhtorch.ops.backend import KERNELS, backend


def launches():
    """Each distinct launch that the examples cause, forward and backward. Nothing is run."""
    found = {}

    def record(kernel, *arguments, grid, warmup, num_warps, **constants):
        types = dict(zip(kernel.arg_names, map(mangle_type, arguments))) | dict.fromkeys(
            constants, "constexpr"
        )
        found[f"{kernel.fn.__module__}.{kernel.__name__} {types} {constants}"] = (
            kernel,
            types,
            constants,
            num_warps,
        )

    JITFunction.run = record
    for name, kernel in KERNELS["triton"].items():
        for first, *others in EXAMPLES[name](awkward_images(torch.device("cpu"))):
            with backend("torch"):
                kernel.apply(first, *others)
                if kernel.backward and first.is_floating_point():
                    results = as_tuple(kernel.apply(first.detach().requires_grad_(), *others))
                    sum(result.sum() for result in results).backward()
    return found


def spilled(binary):
    if "amdgcn" in binary.asm:
        return int(re.search(r"\.vgpr_spill_count:\s*(\d+)", binary.asm["amdgcn"])[1])
    with tempfile.NamedTemporaryFile(suffix=".cubin") as file:
        file.write(binary.asm["cubin"])
        file.flush()
        usage = subprocess.check_output(
            [triton.knobs.nvidia.cuobjdump.path, "-res-usage", file.name], text=True
        )
    return sum(int(re.search(rf"{place}:(\d+)", usage)[1]) for place in ("STACK", "LOCAL"))


def spills_on(name, found):
    target = GPUTarget("hip", name, 64) if name.startswith("gfx") else GPUTarget("cuda", int(name[3:]), 32)
    return {
        label: spilled(triton.compile(ASTSource(kernel, types, constants), target, {"num_warps": warps}))
        for label, (kernel, types, constants, warps) in found.items()
    }


found = launches()
print(json.dumps({name: spills_on(name, found) for name in sys.argv[1:]}))

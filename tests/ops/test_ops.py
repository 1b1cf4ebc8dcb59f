"""Operations against NumPy and SciPy, and the CPU kernels against the general path."""

import numpy as np
import pytest
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import gradient, small_batch
from torch.testing import assert_close

import enhtorch
from enhtorch.ops.backend import general_path
from enhtorch.ops.constants import constant
from enhtorch.ops.filters import Filter, filter_along
from enhtorch.ops.histogram import histogram, level_entropy, slice_means
from enhtorch.ops.numeric import interpolate
from enhtorch.ops.resize import resize
from enhtorch.ops.rounding import to_levels

sides = st.integers(16, 70)
filters = st.builds(
    Filter,
    st.lists(st.floats(-1, 1, width=32), min_size=1, max_size=14).map(tuple),
    st.integers(0, 9),
    st.integers(0, 9),
    st.integers(1, 4),
    st.sampled_from(["mirror", "reflect"]),
)


@given(filters, sides, sides, st.sampled_from([-1, -2]))
def test_filters_match_numpy_and_their_gradients_match(kernel, height, width, dim):
    values = torch.randn(2, height, width)
    mode = {"mirror": "symmetric", "reflect": "reflect"}[kernel.border]

    def by_numpy(line):
        return np.correlate(np.pad(line, (kernel.before, kernel.after), mode), kernel.taps)[:: kernel.stride]

    def weighted(values):
        return filter_along(values, dim, kernel) * expected

    expected = torch.from_numpy(np.apply_along_axis(by_numpy, dim, values.numpy())).float()
    assert_close(filter_along(values, dim, kernel), expected)
    gradients = gradient(weighted, values)
    with general_path():
        assert_close(filter_along(values, dim, kernel), expected)
        assert_close(gradient(weighted, values), gradients, atol=1e-4, rtol=1e-4)


def test_halves_round_up():
    levels = to_levels(torch.tensor([-9, 0.5, 1.5, 2.5, 2.49, 300], dtype=torch.float64) / 255)
    assert levels.tolist() == [0, 1, 2, 3, 2, 255]


def test_histogram_and_entropy_match_scipy(device):
    values, mask = 255 * torch.rand(1, 40, 50) ** 2, torch.rand(1, 40, 50) < 0.4
    counts = np.bincount(np.floor(values[mask].numpy() + 0.5).astype(int), minlength=256)
    shares = histogram(values.to(device), mask.to(device))
    assert shares[0].tolist() == pytest.approx(counts / counts.sum())
    assert float(level_entropy(shares)) == pytest.approx(scipy.stats.entropy(counts, base=2))


def test_interpolate_matches_numpy():
    known_x, known_y, x = torch.rand(9).sort().values, torch.rand(9), torch.linspace(-0.2, 1.2, 50)
    assert interpolate(x, known_x, known_y).tolist() == pytest.approx(
        np.interp(x, known_x, known_y), abs=1e-5
    )


def test_constants_do_not_pile_up():
    built = []
    lookup = constant(maxsize=2)(lambda size: built.append(size) or torch.zeros(size))
    for size in (1, 1, 2, 1, 3, 1, 2):
        assert len(lookup(size)) == size
    assert built == [1, 2, 3, 2]


@given(sides, sides)
def test_the_cubic_resize_is_torchs(height, width):
    images = small_batch(40, 48) / 255
    expected = torch.nn.functional.interpolate(images, (height, width), mode="bicubic", antialias=True)
    assert_close(resize(images, height, width, "cubic"), expected, atol=2e-5, rtol=0)


def test_slice_means_match_sorted_values():
    values = (255 * torch.rand(1, 40, 50) ** 3).round()
    ordered = np.sort(values.numpy().ravel())
    means = slice_means(histogram(values), ((0.0, 0.1), (0.25, 0.5), (0.98, 1.0)))
    assert means[0].tolist() == pytest.approx(
        [ordered[:200].mean(), ordered[500:1000].mean(), ordered[1960:].mean()], abs=0.01
    )


def test_the_general_path_needs_no_float64():
    class Recorder(torch.utils._python_dispatch.TorchDispatchMode):
        def __torch_dispatch__(self, function, types, arguments=(), options=None):
            result = function(*arguments, **(options or {}))
            if isinstance(result, torch.Tensor) and result.is_meta:
                types_on_device.add(result.dtype)
            return result

    types_on_device, images = set(), torch.empty(2, 3, 50, 60, device="meta")
    with Recorder():
        gradient(enhtorch.BIQMELoss(), images, images)
        gradient(enhtorch.BIQMEPlusLoss(), images, images)
        enhtorch.AutoEnhance(steps=1)(images)
    assert torch.float32 in types_on_device and not types_on_device & {torch.float64, torch.complex128}

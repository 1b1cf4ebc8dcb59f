import numpy as np
import torch
from hypothesis import given
from hypothesis import strategies as st

from enhtorch.ops.least_squares import combinations, inner_products, whitening


@given(st.integers(1, 12), st.sampled_from([30, 40_000]), st.floats(1e-3, 1), st.integers(0, 99))
def test_it_solves_a_ridge_regression_as_numpy_does(count, pixels, ridge, seed):
    random = torch.Generator().manual_seed(seed)
    terms, values = (torch.rand(2, rows, pixels, generator=random) for rows in (count, 3))
    white = whitening(inner_products(terms, terms) / pixels, (ridge,) * count)
    coefficients = combinations(inner_products(inner_products(values, terms) / pixels, white), white)
    a, b = terms.double().numpy(), values.double().numpy()
    gram, moments = (a @ other.swapaxes(1, 2) / pixels for other in (a, b))
    expected = np.linalg.solve(gram + ridge * np.eye(count), moments).swapaxes(1, 2)
    np.testing.assert_allclose(coefficients, expected, atol=1e-4)
    np.testing.assert_allclose(combinations(coefficients, terms), expected @ a, atol=1e-4)

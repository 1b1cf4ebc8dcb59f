"""The principal components that the heads on the backbone are trained on."""

import torch
from torch.testing import assert_close

from enhtorch.heads.deep import FEATURES, INPUTS
from enhtorch.heads.plus import NAMES
from enhtorch.training.deep.reduction import KeepsReduction, Reduction

ROWS = 20
BACKBONE = slice(len(NAMES), FEATURES)


def test_the_basis_depends_neither_on_last_digits_nor_on_the_order_of_the_rows():
    inputs = torch.randn(ROWS, INPUTS)
    others = inputs.flip(0) + 1e-7 * torch.randn_like(inputs)
    assert_close(*(Reduction.fitted_to(rows, 0).basis for rows in (inputs, others)), atol=1e-4, rtol=0)


def test_a_checkpoint_without_a_basis_gets_the_signs_of_the_svd():
    module, inputs = KeepsReduction(), torch.randn(ROWS, INPUTS)
    module.reduction = Reduction.fitted_to(inputs, 0)
    torch.manual_seed(0)
    components = torch.svd_lowrank((inputs - inputs.mean(0))[:, BACKBONE], ROWS)[2]

    def cosines():
        # Centred rows have one component fewer than their number.
        return torch.cosine_similarity(module.reduction.basis[BACKBONE, -ROWS:], components, 0)[:-1]

    assert cosines().min() < 0
    module.on_load_checkpoint({})
    assert_close(cosines(), torch.ones(ROWS - 1))

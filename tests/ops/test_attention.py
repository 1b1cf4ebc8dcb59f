import torch
from fake_devices import Operations
from support import gradient
from torch.testing import assert_close

from enhtorch.ops.attention import attention

INPUTS = torch.randn(2, 5, 3 * 8, generator=torch.Generator().manual_seed(0), dtype=torch.float64)


def test_a_value_and_its_first_gradient_are_fused():
    with Operations() as operations:
        gradient(attention, INPUTS.float(), 2)
    names = {name for name, _ in operations.seen}
    assert sum("scaled_dot_product" in name for name in names) == 2 and not any("softmax" in n for n in names)


def test_second_derivatives_and_vmap_are_right():
    inputs = INPUTS.clone().requires_grad_()
    assert torch.autograd.gradcheck(attention, (inputs, 2), fast_mode=True)
    assert torch.autograd.gradgradcheck(attention, (inputs, 2), fast_mode=True)
    assert_close(torch.func.vmap(lambda x: attention(x, 2))(INPUTS[:, None])[:, 0], attention(INPUTS, 2))

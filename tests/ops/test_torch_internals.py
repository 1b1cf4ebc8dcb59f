"""Each private part of torch that ops/modes.py uses. A test here fails when torch changes that part."""

import torch
from torch._subclasses import FakeTensorMode
from torch.autograd import forward_ad
from torch.fx.experimental.proxy_tensor import make_fx
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

from enhtorch.ops import modes


def seen_under(transform, question=lambda _: modes.is_transformed()):
    answers = []
    transform(lambda values: answers.append(question(values)) or values.sum())(torch.ones(2))
    return answers


def test_a_plain_call_is_not_transformed():
    assert seen_under(lambda function: function) == [False]


def test_functorch_is_seen():
    assert seen_under(torch.func.grad) == seen_under(torch.func.vmap) == [True]
    assert seen_under(torch.func.vmap, modes.needs_gradient) == [True]


def test_forward_mode_is_seen():
    with forward_ad.dual_level():
        assert modes.is_transformed()


def test_fake_tensors_are_seen():
    with FakeTensorMode():
        assert modes.is_transformed()


def test_a_proxy_trace_is_seen():
    assert seen_under(make_fx) == [True]


def test_the_compiler_runs_a_marked_function_once():
    calls = []

    @modes.computed_once
    def factor():
        calls.append(1)
        return 2

    doubled = torch.compile(lambda values: values * factor(), backend="eager", fullgraph=True)
    assert [float(doubled(torch.ones(()))) for _ in range(3)] == [2, 2, 2] and len(calls) == 1


def test_flattening_is_hidden_from_the_modes_around_it():
    seen, like = [], torch.ones(2)

    class Functions(TorchFunctionMode):
        def __torch_function__(self, function, types, arguments=(), options=None):
            seen.append(str(function))
            return function(*arguments, **options or {})

    class Operators(TorchDispatchMode):
        __torch_dispatch__ = Functions.__torch_function__

    with Functions(), Operators():
        flat = modes.flattened(lambda values: values.cosh(), like)
    assert seen and not any("cosh" in name for name in seen) and torch.equal(flat(like), like.cosh())

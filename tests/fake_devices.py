"""Stand-ins for a GPU: a short memory, and a record of where operations run."""

import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

CPU, GPU = torch.device("cpu"), torch.device("cuda", 0)


class Operations(TorchDispatchMode):
    """Notes each operation that has a tensor, with the devices of its tensors."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, arguments=(), options=None):
        result = function(*arguments, **(options or {}))
        tensors = [leaf for leaf in tree_leaves((arguments, result)) if isinstance(leaf, torch.Tensor)]
        self.seen |= {(str(function), tensor.device.type) for tensor in tensors}
        return result


def tight(module, most):
    """The module runs out of memory on more than `most` images. The list gets each batch's size."""
    sizes = []

    def check(module, inputs):
        sizes.append(len(inputs[0]))
        if len(inputs[0]) > most:
            raise RuntimeError("cuFFT error: CUFFT_ALLOC_FAILED")

    module.register_forward_pre_hook(check)
    return sizes

"""What the fits on the backbone's features share: fewer inputs for training, and means within groups."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from enhtorch.heads.deep import FEATURES, INPUTS
from enhtorch.heads.plus import NAMES

_COMPONENTS = 512  # In cross-validation, all 3072 of the backbone's features do no better, and 256 do worse.
_ROUNDING = 1e-5  # A component below this share of the first is rounding error, in an arbitrary direction.


class Reduction(NamedTuple):
    """A linear map to the backbone's principal components, not whitened, and the head's other inputs.

    An SVD gives each component either sign, as the last digits of its input happen to fall. `signs` has the
    factors that made each column's largest entry positive, so that a run does not depend on those digits.
    """

    centre: Tensor
    basis: Tensor
    signs: Tensor

    @classmethod
    def fitted_to(cls, inputs: Tensor, seed: int) -> "Reduction":
        centre, others = inputs.mean(0), [*range(len(NAMES)), *range(FEATURES, INPUTS)]
        backbone = (inputs - centre)[:, len(NAMES) : FEATURES]
        with torch.random.fork_rng(devices=[]):
            torch.default_generator.manual_seed(seed)  # Every rank must find the same basis.
            _, sizes, components = torch.svd_lowrank(backbone, min(_COMPONENTS, len(inputs)))
        components = components * (sizes >= _ROUNDING * sizes[0])
        basis = torch.zeros(INPUTS, components.shape[1] + len(others))
        basis[len(NAMES) : FEATURES, len(others) :] = components / (backbone @ components).std()
        basis[others, range(len(others))] = 1 / inputs[:, others].std(0).clamp_min(1e-2)
        signs = torch.where(basis.amax(0) < -basis.amin(0), -1, 1)
        return cls(centre, basis * signs, signs)

    def apply(self, inputs: Tensor) -> Tensor:
        return (inputs - self.centre) @ self.basis

    def folded_into(self, mlp: torch.nn.Module) -> dict[str, Tensor]:
        """Return the state of an MLP that reads the full inputs, with this map in its first layer."""
        state = {name: values.cpu() for name, values in mlp.state_dict().items()}
        weight = state["0.weight"] @ self.basis.T
        return state | {"0.weight": weight, "0.bias": state["0.bias"] - weight @ self.centre}


class KeepsReduction:
    """A Lightning module's checkpoints hold its basis, since the weights in them fit no other."""

    reduction: Reduction

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["basis"] = self.reduction.basis

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        _, basis, signs = self.reduction
        # A checkpoint without a basis was trained with the SVD's own signs.
        basis.copy_(checkpoint.get("basis", basis * signs))


def less_group_means(values: Tensor, groups: Tensor) -> Tensor:
    """Subtract from each row the mean of the rows of its group."""
    _, index, counts = groups.unique(return_inverse=True, return_counts=True)
    sums = values.new_zeros(len(counts), *values.shape[1:]).index_add(0, index, values)
    return values - (sums.transpose(0, -1) / counts).transpose(0, -1)[index]

"""ROHIM: a mean shift and then a logistic curve, chosen to maximise RIQMC (equations 15 to 18)."""

import math

import torch
from torch import Tensor

from enhtorch.distortions import transfer
from enhtorch.enhance import curves
from enhtorch.enhance.tuner import Method, Search, Tuner
from enhtorch.errors import InputError
from enhtorch.metrics.riqmc import RIQMC
from enhtorch.ops import colour
from enhtorch.ops.histogram import levels
from enhtorch.ops.modes import has_values

_SHIFT_UNIT = 32  # In this unit, one step size suits the shift and the logarithm of the steepness.
# A search may reach no lower shift and log steepness than these.
_LOWEST = (-128 / _SHIFT_UNIT, math.log(0.05))
_HIGHEST = (128 / _SHIFT_UNIT, math.log(4.0))  # It may reach no higher ones than these.
_ANCHOR = 25  # The paper sets the curve's steepness by where it takes this level.
_FIRST_TARGET = 12  # The paper starts from the curve that takes it to this one.
_SIMPLEX_EVALUATIONS = 40


class ROHIM(Tuner):
    """Enhances each image with the compound curve that RIQMC likes best, applied to R, G and B.

    Equations 15 to 18 of [Gu et al., 2016](https://doi.org/10.1109/TCYB.2015.2401732). It maps
    (N, C, H, W) images to floats in [0, 1]. The parameters are `shift` (the paper's φ) and `target`, the
    level that the logistic sends 25 to.

    Args:
        method: "gradient", or "paper" for the simplex search. Neither lowers the score.
        max_slope: the steepest that the curve may be, or None. Above the default, faces and skies burn out.
        steps: the number of steps of gradient ascent.
        tune_pixels: larger images are tuned on a copy of this many pixels.
        validate: check that float images lie in [0, 1].

    Examples:
        >>> pale = 0.4 + enhtorch.read_image("photo.jpg")[None] / 2
        >>> list(enhtorch.ROHIM().tune(pale).parameters)
        ['shift', 'target']
    """

    parameter_names = ("shift", "target")
    metric: RIQMC

    def __init__(
        self,
        method: Method = "gradient",
        max_slope: float | None = 1.6,
        *,
        steps: int = 12,
        tune_pixels: int = 400_000,
        validate: bool = True,
    ) -> None:
        super().__init__(RIQMC(validate=False), method, max_slope, steps, tune_pixels, validate)

    def _map(self, image: Tensor, curve: Tensor) -> Tensor:
        return (curves.look_up(curve, 255 * image) / 255).clamp(0, 1)

    def _curve(self, points: Tensor) -> Tensor:
        shifted = transfer.mean_shift(levels(points.device), _SHIFT_UNIT * points[:, :1]).clamp(0, 255)
        return self._limited(transfer.s_curve(shifted, points[:, 1:].exp()))

    def _score(self, points: Tensor, image: Tensor, signature: Tensor) -> Tensor:
        return self.metric(self._map(image, self._curve(points)), signature=signature)

    def _tune_reduced(self, image: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        signature = self.metric.signature(image)
        before = self.metric(image, signature=signature)
        centring = (0.5 - colour.mix(image.expand(-1, 3, -1, -1), colour.GREY_WEIGHTS).mean((1, 2))) * 255
        steepness = torch.full_like(centring, math.log(transfer.steepness_through(_FIRST_TARGET, _ANCHOR)))
        start = torch.stack([centring / _SHIFT_UNIT, steepness], 1)
        if self.method == "paper":
            searches = [
                self._simplex(*one) for one in zip(image.split(1), signature.split(1), start.split(1))
            ]
            best, after = torch.cat([s.best for s in searches]), torch.cat([s.scores for s in searches])
        else:
            starts = [start * start.new_tensor(scale) for scale in ((1, 1), (0.5, 1), (0, 1))]
            search = Search(self._score, (image, signature), starts)
            search.ascend(self.steps, start.new_tensor(_LOWEST), start.new_tensor(_HIGHEST))
            best, after = search.best, search.scores
        target = transfer.s_curve(best.new_tensor(_ANCHOR), best[:, 1].exp())
        gains = (after > before)[:, None]
        parameters = torch.stack([_SHIFT_UNIT * best[:, 0], target], 1).where(
            gains, best.new_tensor([0, _ANCHOR])
        )
        curve = self._curve(best).where(gains, levels(image.device))
        return parameters, before, torch.maximum(after, before), curve

    def _simplex(self, image: Tensor, signature: Tensor, start: Tensor) -> Search:
        from scipy.optimize import minimize

        if not has_values(image):
            raise InputError("ROHIM's simplex runs in SciPy, so it cannot be transformed; use 'gradient'")
        search = Search(self._score, (image, signature), [start])
        first = start[0].nan_to_num().cpu()
        minimize(
            lambda point: -float(search.attempt(start.new_tensor(point)[None])),
            first.numpy(),
            method="Nelder-Mead",
            bounds=list(zip(_LOWEST, _HIGHEST)),
            options={
                "initial_simplex": torch.cat(
                    [first[None], first - 0.5 * torch.eye(2, device="cpu", dtype=torch.float32)]
                ).numpy(),
                "maxfev": _SIMPLEX_EVALUATIONS,
                "xatol": 0.02,
                "fatol": 1e-3,
            },
        )
        return search

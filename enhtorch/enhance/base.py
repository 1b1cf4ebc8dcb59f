"""What all enhancers share."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.metrics.base import Metric
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.modes import flattened, is_transformed, needs_gradient
from enhtorch.ops.rounding import to_unit

_CACHE_PIXELS, _DEVICE_PIXELS, _ROW_GRID = 2**18, 2**22, 16


class Tuned(NamedTuple):
    """`curves` is (N, 256). The parameters and the scores are (N,), at the size that was tuned at."""

    images: Tensor
    parameters: dict[str, Tensor]
    scores_before: Tensor
    scores_after: Tensor
    curves: Tensor


class Enhancer(nn.Module):
    """Tunes its parameters on a reduced copy of each image, and renders the result at full size.

    A gradient through the result holds the parameters fixed.
    """

    parameter_names: ClassVar[tuple[str, ...]]
    metric: Metric
    ignore_bars = False

    def __init__(self, validate: bool) -> None:
        super().__init__()
        self.validate = validate

    def forward(self, image: Tensor) -> Tensor:
        """The enhanced images: float in [0, 1], not rounded."""
        if torch.compiler.is_exporting():
            return flattened(lambda stand_in: self.tune(stand_in).images, image)(image)
        return self.tune(image).images

    def tune(self, image: Tensor, alpha: Tensor | None = None) -> Tuned:
        """The enhanced images, their parameters, and their scores before and after.

        With `alpha`, the (N, 1, H, W) opacity, what is hidden does not steer the result.
        """
        check_images(image, values=self.validate)
        if not len(image):
            raise InputError("image is an empty batch")
        if torch.jit.is_tracing():
            raise InputError(f"{type(self).__name__} takes gradients as it runs, so it needs torch.export")
        if alpha is None:
            return self._tune(image)
        check_pair(image, alpha, "alpha", values=self.validate)
        return self._tune_visible(image, to_unit(alpha[:, :1]))

    def _tune_visible(self, image: Tensor, alpha: Tensor) -> Tuned:
        """On what a person sees, over white."""
        tuned = self._tune((1 - (1 - to_unit(image)) * alpha).expand(-1, 3, -1, -1))
        return tuned._replace(images=self.render(image, tuned))

    def render(self, image: Tensor, tuned: Tuned) -> Tensor:
        """Apply a tuning to other images, such as the next frames of a video."""
        raise NotImplementedError

    def _tune(self, image: Tensor) -> Tuned:
        raise NotImplementedError


def scores_and_gradients(objective: Callable[[Tensor], Tensor], points: Tensor) -> tuple[Tensor, Tensor]:
    """An objective's (N,) values at (N, P) points, and its gradient there."""
    if is_transformed():
        scores, backward = torch.func.vjp(objective, points)[:2]
        return scores, backward(torch.ones_like(scores))[0].nan_to_num()
    with torch.enable_grad():
        points = points.detach().requires_grad_()
        scores = objective(points)
        return scores.detach(), torch.autograd.grad(scores.sum(), points)[0].nan_to_num()


def in_strips(image: Tensor, work: Callable[[slice], Tensor], cpu_pixels: int = _CACHE_PIXELS) -> Tensor:
    """Join the float32 results for strips of rows, so that a large image needs little further memory."""
    (height, width), pixels = image.shape[2:], cpu_pixels if image.is_cpu else _DEVICE_PIXELS
    rows = max(1, pixels // (width * _ROW_GRID)) * _ROW_GRID
    strips = [slice(top, min(top + rows, height)) for top in range(0, height, rows)]
    if len(strips) == 1:
        return work(strips[0])
    if needs_gradient(image) or is_transformed():
        return torch.cat([work(strip) for strip in strips], 2)
    result = torch.empty_like(image, dtype=torch.float32)
    for strip in strips:
        result[:, :, strip] = work(strip)
    return result

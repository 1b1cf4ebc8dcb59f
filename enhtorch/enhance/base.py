"""What all enhancers share."""

from collections.abc import Callable
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.metrics.base import Metric
from enhtorch.metrics.plus import BIQMEPlus
from enhtorch.ops.bars import inside_bars
from enhtorch.ops.checks import check_images, check_pair
from enhtorch.ops.modes import flattened, has_values
from enhtorch.ops.rounding import to_unit


class Tuned(NamedTuple):
    """What an enhancer made of a batch. Each parameter and each score is (N,).

    Attributes:
        curves: the (N, 256) tone curves, or None for an enhancer that has none.
    """

    images: Tensor
    parameters: dict[str, Tensor]
    scores_before: Tensor
    scores_after: Tensor
    curves: Any = None


class Enhancer(nn.Module):
    """The base of the enhancers. It maps (N, C, H, W) images, uint8 or float, to floats in [0, 1].

    Ours choose parameters on a reduced copy of each image, and render the result at full size. A gradient
    through the result holds those fixed. For one of your own, define `forward`.

    Examples:
        >>> class Brighten(enhtorch.Enhancer):
        ...     def forward(self, image):
        ...         return image.sqrt()
        >>> tuned = Brighten().tune(enhtorch.read_image("photo.jpg")[None] ** 2)
        >>> bool(tuned.scores_after > tuned.scores_before)
        True
    """

    parameter_names: ClassVar[tuple[str, ...]] = ()
    metric: Metric
    ignore_bars = False

    def __init__(self, validate: bool = True, metric: Metric | None = None) -> None:
        super().__init__()
        self.validate, self.metric = validate, metric or BIQMEPlus(validate=False)

    def forward(self, image: Tensor) -> Tensor:
        """Return the enhanced images: float in [0, 1], not rounded."""
        if torch.compiler.is_exporting():
            return flattened(lambda stand_in: self.tune(stand_in).images, image)(image)
        return self.tune(image).images

    def tune(self, image: Tensor, alpha: Tensor | None = None) -> Tuned:
        """Return the enhanced `images`, their `parameters`, and `scores_before` and `scores_after`.

        `alpha` is the (N, 1, H, W) opacity. Transparent pixels do not affect the result.
        """
        self._check(image, alpha)
        return self._tune(image) if alpha is None else self._tune_visible(image, to_unit(alpha[:, :1]))

    def _check(self, image: Tensor, alpha: Tensor | None) -> None:
        check_images(image, values=self.validate)
        if not image.shape[0]:
            raise InputError("image is an empty batch")
        if alpha is not None:
            check_pair(image, alpha, "alpha", values=self.validate)
        if torch.jit.is_tracing():
            raise InputError(
                f"{type(self).__name__} chooses its settings as it runs, so it needs torch.export"
            )

    def _tune_visible(self, image: Tensor, alpha: Tensor) -> Tuned:
        """Tune on what a person sees, over white."""
        tuned = self._tune((1 - (1 - to_unit(image)) * alpha).expand(-1, 3, -1, -1))
        return tuned._replace(images=self.render(image, tuned))

    def render(self, image: Tensor, tuned: Tuned) -> Tensor:
        """Apply what `tune` chose to other images, such as the next frames of a video."""
        return self._tune(image).images

    def scores(self, before: Tensor, after: Tensor) -> tuple[Tensor, Tensor]:
        """Score the images before and after their enhancement, by the enhancer's metric."""
        if self.metric.needs != "nothing":
            return self.metric(before, before), self.metric(after, before)
        return self._in_pictures(self.metric, before), self._in_pictures(self.metric, after)

    def _in_pictures(self, work: Callable[[Tensor], Tensor], image: Tensor) -> Tensor:
        """Return a row of `work` for each image, inside its bars if those are ignored."""
        return inside_bars(work, image) if self.ignore_bars and has_values(image) else work(image)

    def run_settings(self) -> dict[str, Any]:
        """Return what a resumed run must share with its start. None stands for a default."""
        return {"model": self.metric.fingerprint()}

    def _tune(self, image: Tensor) -> Tuned:
        if type(self).forward is Enhancer.forward:
            raise NotImplementedError(f"{type(self).__name__} must define forward")
        enhanced = self(to_unit(image))
        return Tuned(enhanced, {}, *self.scores(image, enhanced.detach()))

"""BIQMEPlus as a training loss."""

import os

from torch import Tensor
from torch.nn import functional as F

from enhtorch.enhance import denoise, tone
from enhtorch.enhance.start import levels_for, slope_of
from enhtorch.loss.base import Reduction, ScoreLoss
from enhtorch.loss.guards import colour_change, range_excess, structure_change, tone_change
from enhtorch.metrics.plus import BIQMEPlus
from enhtorch.ops import colour
from enhtorch.ops.rounding import to_unit


class BIQMEPlusLoss(ScoreLoss):
    """-log BIQMEPlus, plus guards against a rough repair of the source. Lower is better.

    The loss to start with. Pass the network's input as `source`: it is denoised, and its darkness or veil
    is undone by AutoEnhance's rules. The parts are "quality", "range" and, with a source, "colour",
    "structure" and "tone". No value is read back from a GPU, and no output is refused for its range.
    It maps (N, C, H, W) outputs to a number. The method and its weights are ours.

    Args:
        weights: as for BIQMEPlus.
        quality_weight: of -log BIQMEPlus, which fades as the output becomes good.
        colour_weight: of the change of hue and saturation from the repaired source.
        structure_weight: of the change of local structure from it.
        tone_weight: of the change of coarse brightness from it.
        range_weight: of the mean distance of the output from [0, 1].
        reduction: "mean" or "sum" over the batch, or "none" for one value an image.

    Examples:
        >>> source = torch.rand(2, 3, 64, 64) / 4
        >>> output = (2 * source).requires_grad_()
        >>> list(enhtorch.BIQMEPlusLoss().parts(output, source))
        ['quality', 'range', 'colour', 'structure', 'tone']
    """

    def __init__(
        self,
        weights: str | os.PathLike[str] | None = None,
        *,
        quality_weight: float = 0.1,
        colour_weight: float = 10.0,
        structure_weight: float = 1.0,
        tone_weight: float = 10.0,
        range_weight: float = 4.0,
        reduction: Reduction = "mean",
    ) -> None:
        self.part_weights = {
            "quality": quality_weight,
            "range": range_weight,
            "colour": colour_weight,
            "structure": structure_weight,
            "tone": tone_weight,
        }
        super().__init__(reduction, **{f"{name}_weight": value for name, value in self.part_weights.items()})
        self.metric = BIQMEPlus(weights, validate=False)

    def _terms(self, output: Tensor, source: Tensor | None) -> dict[str, Tensor]:
        terms = {"quality": F.softplus(-self.metric._logits(output)), "range": range_excess(output)}
        if source is not None:
            guide = repaired(to_unit(source).clamp(0, 1))
            terms["colour"] = colour_change(output.expand(-1, 3, -1, -1), guide.expand(-1, 3, -1, -1))
            terms["structure"], terms["tone"] = structure_change(output, guide), tone_change(output, guide)
        return {name: self.part_weights[name] * term for name, term in terms.items()}


def repaired(source: Tensor) -> Tensor:
    """Denoised and levelled. A crop shows too little for the fault detectors, so plain rules decide."""
    [floor], [lights] = (
        tone.slices(colour.darkest(source), (0.0, 0.02)),
        tone.slices(colour.brightest(source), (0.7, 0.97)),
    )
    dark, veiled = tone.ramp(lights, 0.6, 0.35), tone.ramp(floor, 0.08, 0.2)
    black, gamma, gain, _ = levels_for(source, dark * (1 - veiled), veiled)
    slope = slope_of(source, black, gamma, gain)
    sigma = denoise.measure_noise(source)
    clean = denoise.remove_noise(source, sigma * tone.ramp(255 * sigma * slope, 2, 6), refine=False)
    return tone.apply_levels(clean, black, gamma, gain)

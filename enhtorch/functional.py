"""Each metric and each stage of an enhancer as a function.

Images are (N, C, H, W), uint8 or float in [0, 1]. Metrics give (N,) scores. Their classes have the
formulas, the papers and further settings.
"""

import functools
from typing import Any

from torch import Tensor

from enhtorch.enhance.agcwd import agcwd
from enhtorch.enhance.auto.stages import denoise, levels, lift_shadows, noise_level, white_balance
from enhtorch.enhance.rice import rice
from enhtorch.metrics.artefacts import Artefacts
from enhtorch.metrics.deep import BIQMEDeep
from enhtorch.metrics.fidelity import PSNR, SSIM, Channel
from enhtorch.metrics.learned import BIQME, Li2016
from enhtorch.metrics.loe import LOE
from enhtorch.metrics.niqe import NIQE
from enhtorch.metrics.pcqi import CPCQI, PCQI
from enhtorch.metrics.plus import BIQMEPlus
from enhtorch.metrics.rciqm import RCIQM
from enhtorch.metrics.riqmc import RIQMC
from enhtorch.metrics.uciqe import UCIQE
from enhtorch.metrics.uiqm import UIQM
from enhtorch.ops.modes import computed_once

__all__ = [
    "agcwd",
    "artefacts",
    "biqme",
    "biqme_deep",
    "biqme_plus",
    "biqme_tone",
    "cpcqi",
    "denoise",
    "levels",
    "li2016",
    "lift_shadows",
    "loe",
    "niqe",
    "noise_level",
    "pcqi",
    "psnr",
    "rciqm",
    "rice",
    "riqmc",
    "ssim",
    "uciqe",
    "uiqm",
    "white_balance",
]

_KINDS: dict[str, Any] = {kind.__name__: kind for kind in (BIQME, BIQMEPlus, BIQMEDeep, Li2016, NIQE)}
_KINDS["biqme-tone"] = functools.partial(BIQMEDeep, "biqme-tone")
_shipped: dict[tuple[str, bool], Any] = {}


@computed_once
def _load(name: str, validate: bool) -> bool:
    if (name, validate) not in _shipped:
        _shipped[name, validate] = _KINDS[name](validate=validate)
    return True


def _blind(name: str, image: Tensor, validate: bool) -> Tensor:
    _load(name, validate)
    return _shipped[name, validate](image)


def biqme_deep(image: Tensor, *, validate: bool = True) -> Tensor:
    """Score with the shipped [`BIQMEDeep`][enhtorch.BIQMEDeep]. Higher is better.

    Examples:
        >>> enhtorch.functional.biqme_deep(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    return _blind("BIQMEDeep", image, validate)


def biqme_tone(image: Tensor, *, validate: bool = True) -> Tensor:
    """Score how near tone and colour are to finished, with `BIQMEDeep("biqme-tone")`. Higher is better.

    Examples:
        >>> enhtorch.functional.biqme_tone(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    return _blind("biqme-tone", image, validate)


def biqme_plus(image: Tensor, *, validate: bool = True) -> Tensor:
    """Score with the shipped [`BIQMEPlus`][enhtorch.BIQMEPlus]. Higher is better.

    Examples:
        >>> enhtorch.functional.biqme_plus(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    return _blind("BIQMEPlus", image, validate)


def biqme(image: Tensor, *, validate: bool = True) -> Tensor:
    """Score with the shipped [`BIQME`][enhtorch.BIQME]. Higher is better.

    Examples:
        >>> enhtorch.functional.biqme(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    return _blind("BIQME", image, validate)


def li2016(image: Tensor, *, validate: bool = True) -> Tensor:
    """Score with the shipped [`Li2016`][enhtorch.Li2016]. Higher is better.

    Examples:
        >>> enhtorch.functional.li2016(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    return _blind("Li2016", image, validate)


def pcqi(image: Tensor, reference: Tensor, *, validate: bool = True) -> Tensor:
    """[`PCQI`][enhtorch.PCQI], against one reference for each image or one for all. Higher is better.

    Examples:
        >>> reference = torch.rand(2, 3, 64, 64)
        >>> enhtorch.functional.pcqi(reference / 2, reference).shape
        torch.Size([2])
    """
    return PCQI(validate=validate)(image, reference)


def cpcqi(image: Tensor, reference: Tensor, *, validate: bool = True) -> Tensor:
    """[`CPCQI`][enhtorch.CPCQI], against one reference for each image or one for all. Higher is better.

    Examples:
        >>> reference = torch.rand(2, 3, 64, 64)
        >>> enhtorch.functional.cpcqi(reference / 2, reference).shape
        torch.Size([2])
    """
    return CPCQI(validate=validate)(image, reference)


def riqmc(image: Tensor, reference: Tensor, *, validate: bool = True) -> Tensor:
    """[`RIQMC`][enhtorch.RIQMC], against one reference for each image or one for all. Higher is better.

    Examples:
        >>> reference = torch.rand(2, 3, 64, 64)
        >>> enhtorch.functional.riqmc(reference / 2, reference).shape
        torch.Size([2])
    """
    return RIQMC(validate=validate)(image, reference)


def rciqm(image: Tensor, reference: Tensor, *, validate: bool = True) -> Tensor:
    """[`RCIQM`][enhtorch.RCIQM], against one reference for each image or one for all. Lower is better.

    Examples:
        >>> reference = torch.rand(2, 3, 64, 64)
        >>> enhtorch.functional.rciqm(reference / 2, reference).shape
        torch.Size([2])
    """
    return RCIQM(validate=validate)(image, reference)


def niqe(image: Tensor, *, validate: bool = True) -> Tensor:
    """[`NIQE`][enhtorch.NIQE], with the authors' model. Lower is better.

    Examples:
        >>> enhtorch.functional.niqe(torch.rand(2, 3, 96, 96)).shape
        torch.Size([2])
    """
    return _blind("NIQE", image, validate)


def uiqm(image: Tensor, *, validate: bool = True) -> Tensor:
    """[`UIQM`][enhtorch.UIQM]. Higher is better.

    Examples:
        >>> enhtorch.functional.uiqm(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    return UIQM(validate=validate)(image)


def uciqe(image: Tensor, *, validate: bool = True) -> Tensor:
    """[`UCIQE`][enhtorch.UCIQE]. Higher is better.

    Examples:
        >>> enhtorch.functional.uciqe(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    return UCIQE(validate=validate)(image)


def artefacts(output: Tensor, source: Tensor, *, validate: bool = True) -> Tensor:
    """[`Artefacts`][enhtorch.Artefacts], against the enhancer's input, in levels of 255. Lower is better.

    Examples:
        >>> source = torch.rand(2, 3, 64, 64)
        >>> enhtorch.functional.artefacts(source / 2, source).shape
        torch.Size([2])
    """
    return Artefacts(validate=validate)(output, source)


def loe(image: Tensor, source: Tensor, *, validate: bool = True) -> Tensor:
    """[`LOE`][enhtorch.LOE], against the enhancer's input. Lower is better.

    Examples:
        >>> source = torch.rand(2, 3, 64, 64)
        >>> enhtorch.functional.loe(source / 2, source).shape
        torch.Size([2])
    """
    return LOE(validate=validate)(image, source)


def psnr(
    image: Tensor,
    truth: Tensor,
    *,
    channel: Channel = "rgb",
    crop_border: int = 0,
    match_mean: bool = False,
    validate: bool = True,
) -> Tensor:
    """[`PSNR`][enhtorch.PSNR], in dB. Higher is better.

    Examples:
        >>> truth = torch.rand(2, 3, 64, 64)
        >>> enhtorch.functional.psnr(truth / 2, truth).shape
        torch.Size([2])
    """
    return PSNR(channel, crop_border, match_mean, validate=validate)(image, truth)


def ssim(
    image: Tensor,
    truth: Tensor,
    *,
    channel: Channel = "rgb",
    crop_border: int = 0,
    match_mean: bool = False,
    validate: bool = True,
) -> Tensor:
    """[`SSIM`][enhtorch.SSIM]. Higher is better.

    Examples:
        >>> truth = torch.rand(2, 3, 64, 64)
        >>> enhtorch.functional.ssim(truth / 2, truth).shape
        torch.Size([2])
    """
    return SSIM(channel, crop_border, match_mean, validate=validate)(image, truth)

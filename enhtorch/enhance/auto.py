"""AutoEnhance: one setting for every photo, with no trained network. The method and its constants are ours."""

import math
import os

import torch
from torch import Tensor

from enhtorch.distortions import transfer
from enhtorch.enhance import curves, denoise, tone
from enhtorch.enhance.agcwd import agcwd_curve
from enhtorch.enhance.base import Enhancer, Tuned, in_strips
from enhtorch.enhance.rice import matching_curve
from enhtorch.enhance.start import K, backlight, levels_for, night_sky, slope_of
from enhtorch.enhance.tone import ramp
from enhtorch.errors import InputError
from enhtorch.features.working_size import working_size
from enhtorch.heads.plus import FAULTS
from enhtorch.metrics.plus import BIQMEPlus
from enhtorch.ops.constants import vector
from enhtorch.ops.filters import filter_along, gaussian
from enhtorch.ops.histogram import LEVELS
from enhtorch.ops.modes import has_values
from enhtorch.ops.resize import pool, resize, sampling
from enhtorch.ops.rounding import clip, to_unit

Settings = dict[str, Tensor]

# What the ascent moves: each one's start, bounds and usual step. The first two are logarithms of a change.
_TUNED = {
    "gamma": (0.0, -0.3, 0.3, 0.2),
    "gain": (0.0, -0.4, 0.4, 0.2),
    "shadows": (0.0, 0.0, 2.5, 1.0),
    "agcwd_strength": (0.02, 0.0, 0.6, 0.2),
    "lambda_b": (0.5, 0.1, 1.0, 0.3),
    "lambda_e": (0.0, 0.0, 1.0, 0.3),
    "lambda_s": (0.0, 0.0, 1.0, 0.4),
}
_CURVE_SETTINGS = ("lambda_b", "lambda_e", "lambda_s", "agcwd_strength")
_WITHOUT_AGCWD = tuple(float(name != "agcwd_strength") for name in _TUNED)
_NUDGE, _SKETCH = 0.3, 5
_NUDGES = tuple(tuple(_NUDGE * (i == j) for j in range(len(_TUNED))) for i in range(-1, len(_TUNED)))
_COMB = gaussian(37, 6.0, same_size=True)
_TEMPERATURE = 0.03
_BAND, _NOISE_PIXELS = 32, 2**20
A = dict(rest=120.0, damp=0.6, rate=0.8, reach=0.7, sh=1.8)


class AutoEnhance(Enhancer):
    """Repairs dark, noisy, hazy, flat, tinted and backlit photos, and leaves good ones alone.

    It maps (N, C, H, W) images to floats in [0, 1]. It removes the measured noise, sets the white
    balance, the black point, a gamma and a gain by rules, and then climbs the gradient of BIQMEPlus in
    that gamma and gain, a lift of the shadows, AGCWD and RICE. Nothing jumps, so video does not flicker.

    Args:
        strength: scales the change: 0 gives the input, and up to 2 exaggerates.
        steps: of the ascent. 0 gives the starting point.
        weights: as for BIQMEPlus.
        validate: check that float images lie in [0, 1].

    Examples:
        >>> dark = enhtorch.read_image("photo.jpg")[None] / 5
        >>> tuned = enhtorch.AutoEnhance().tune(dark)
        >>> bool(tuned.scores_after > tuned.scores_before + 0.3)
        True
    """

    parameter_names = ("noise", "red_gain", "green_gain", "blue_gain", "black", *_TUNED)

    def __init__(
        self,
        strength: float = 1.0,
        *,
        steps: int = 5,
        weights: str | os.PathLike[str] | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__(validate)
        if not 0 <= strength <= 2 or steps < 0:
            raise InputError(f"strength must be in [0, 2] and steps at least 0, not {strength} and {steps}")
        self.strength, self.steps = strength, steps
        self.metric = BIQMEPlus(weights, validate=False)

    def _tune(self, image: Tensor) -> Tuned:
        with torch.inference_mode(False), torch.no_grad():
            small = _reduced(image.detach())
            features = self.metric.features(small)
            before, severities = self.metric.regress(features), self.metric.faults(features)
            start = _start(small, _noise_of(image.detach()), dict(zip(FAULTS, severities.unbind(1))))
        clean = _denoised(image, start["noise"])
        with torch.inference_mode(False), torch.no_grad():
            small = _balanced(_reduced(clean.detach()), start)
            settings, curve = self._ascend(small, start, ramp(before, 0.72, 0.5))
        enhanced = self._finished(image, clean, settings, curve)
        with torch.no_grad():
            return Tuned(enhanced, settings, before, self.metric(_reduced(enhanced)), curve)

    def render(self, image: Tensor, tuned: Tuned) -> Tensor:
        return self._finished(
            image, _denoised(image, tuned.parameters["noise"]), tuned.parameters, tuned.curves
        )

    def _ascend(self, small: Tensor, start: Settings, need: Tensor) -> tuple[Settings, Tensor]:
        """Maximise the score's logit, less the squared change from the start.

        The steps are Gauss and Newton's for that change, so settings that do the same share the work.
        The result is a soft maximum over the points, since a choice would make it jump.
        """
        first, low, high, unit = vector(tuple(zip(*_TUNED.values())), small.device)
        canvas, origin = _Canvas(small, start), first.expand(len(small), -1)
        point = origin
        if self.steps:
            sketch = _Canvas(pool(small, _SKETCH), start)
            outlines = torch.stack(
                [sketch.paint(origin + unit * step)[0] for step in vector(_NUDGES, small.device)], 1
            )
            changes = (outlines[:, 1:] - outlines[:, :1]).flatten(2) / _NUDGE
            curvature = 2 * A["rest"] * (changes[:, None] * changes[:, :, None]).mean(3)
            anchor = canvas.paint(origin)[0]
        points, merits = [point], []
        for left in range(self.steps, -1, -1) if self.steps else ():
            with torch.set_grad_enabled(left > 0):
                point = points[-1].detach().requires_grad_()
                painted = canvas.paint(point)[0]
                drift, stray = (
                    (painted - anchor).square().mean((1, 2, 3)),
                    ((point - origin) / unit).square().sum(1),
                )
                merit = self.metric._logits(painted) - A["rest"] * drift - A["damp"] / 2 * stray
                slope = torch.autograd.grad(merit.sum(), point)[0].nan_to_num() * unit if left else None
            merits.append(merit.detach())
            if slope is not None:
                # A setting that presses on its bound fades out of the step, or it would hold the others back.
                room = torch.where(slope > 0, high - point, point - low) / unit
                stiffness = A["damp"] + slope.abs() / (room.clamp_max(A["reach"]) + 1e-3)
                step = torch.linalg.solve_ex(curvature.nan_to_num() + torch.diag_embed(stiffness), slope)[0]
                points.append(torch.clamp(point + A["rate"] * step * unit, low, high))
        if merits:
            point = ((torch.stack(merits) / _TEMPERATURE).softmax(0)[..., None] * torch.stack(points)).sum(0)
        point = torch.lerp(origin * vector(_WITHOUT_AGCWD, small.device), point, need[:, None])
        return canvas.settings(point), canvas.paint(point)[1]

    def _finished(self, image: Tensor, clean: Tensor, settings: Settings, curve: Tensor) -> Tensor:
        with torch.no_grad():
            light = tone.light_map(_levelled(_balanced(_reduced(clean), settings), settings))
            light = resize(light, light.shape[2], image.shape[3], "linear")

        def finish(rows: slice) -> Tensor:
            strip = _levelled(_balanced(clean[:, :, rows], settings), settings)
            share = tone.shadow_share(strip, _rows_of(light, rows, image.shape[2]))
            strip = curves.map_value(tone.lighten(strip, share, settings["shadows"]), curve)
            return (
                strip
                if self.strength == 1
                else torch.lerp(_unit(image[:, :, rows]), strip, self.strength).clamp(0, 1)
            )

        return curves.restore(in_strips(image, finish), image)


class _Canvas:
    """A denoised and balanced image, which the ascent paints at each of its (N, len(_TUNED)) points."""

    def __init__(self, image: Tensor, start: Settings) -> None:
        self.image, self.start = image, start
        levelled = _levelled(image, start)
        self.share = tone.shadow_share(levelled, resize(tone.light_map(levelled), *image.shape[2:], "linear"))

    def settings(self, point: Tensor) -> Settings:
        own = dict(zip(_TUNED, point.unbind(1)))
        own |= {name: self.start[name] * own[name].exp() for name in ("gamma", "gain")}
        own["shadows"] = own["shadows"] + self.start["shadows"]
        return {name: (self.start | own)[name] for name in AutoEnhance.parameter_names}

    def paint(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The images and their curves."""
        settings = self.settings(point)
        image = tone.lighten(_levelled(self.image, settings), self.share, settings["shadows"])
        # A dark photo's histogram is a comb, and a curve that followed its teeth would show them as bands.
        shares = filter_along(curves.value_histogram(image), -1, _COMB) + 1e-4
        lambda_b, lambda_e, lambda_s, strength = (settings[name][:, None] for name in _CURVE_SETTINGS)
        level = curves.levels(point.device)
        first = torch.lerp(level, agcwd_curve(shares, lambda_b), strength)
        curve = curves.look_up(_rice(curves.push_forward(shares, first), lambda_e, lambda_s), first)
        return curves.map_value(image, curve), curve


def _rice(shares: Tensor, lambda_e: Tensor, lambda_s: Tensor) -> Tensor:
    """RICE with one S-shaped curve for every image. The paper's choice among seven would jump."""
    shares = filter_along(shares, -1, _COMB) + 1e-3
    s_curve = transfer.s_curve(curves.levels(shares.device), shares.new_full((), 1.6)).expand_as(shares)
    return matching_curve(
        shares, shares + lambda_e / LEVELS + lambda_s * curves.push_forward(shares, s_curve)
    )


def _start(small: Tensor, noise: Tensor, faults: Settings) -> Settings:
    dark = ramp(faults["dark"], 0.15, 0.6) * (1 - night_sky(small))
    veiled = ramp(torch.maximum(faults["haze"], faults["flat"]), 0.12, 0.45)
    gains = tone.white_gains(small, torch.maximum(K["wb"] * dark, 0.8 * ramp(faults["cast"], 0.25, 0.7)))
    levels = levels_for((small * gains[..., None, None]).clamp_max(1), dark, veiled)
    slope = slope_of(small, levels.black, levels.gamma, levels.gain)
    shows = torch.maximum(ramp(slope, 1.1, 2), ramp(faults["noise"], 0.3, 0.6)) * ramp(
        255 * noise * slope, 1.5, 5
    )
    channels = dict(zip(("red_gain", "green_gain", "blue_gain"), gains.expand(-1, 3).unbind(1)))
    shadows = levels.shadows + A["sh"] * backlight(small) * (1 - dark)
    return {"noise": noise * shows, **channels, **levels._asdict(), "shadows": shadows}


def _unit(image: Tensor) -> Tensor:
    return clip(to_unit(image), 0, 1)


def _reduced(image: Tensor) -> Tensor:
    return resize(to_unit(image), *working_size(*image.shape[2:]), "cubic").clamp(0, 1)


def _noise_of(image: Tensor) -> Tensor:
    """At full size, since reducing hides noise. Of a large image, some bands of rows serve."""
    count = image.shape[2] // _BAND
    if (step := math.ceil(image.shape[2] * image.shape[3] / _NOISE_PIXELS)) > 1 and count > step:
        image = (
            image[:, :, : count * _BAND].unflatten(2, (count, _BAND))[:, :, step // 2 :: step].flatten(2, 3)
        )
    return denoise.measure_noise(_unit(image))


def _denoised(image: Tensor, sigma: Tensor) -> Tensor:
    if sigma.is_cpu and has_values(sigma) and not sigma.any():
        return _unit(image)

    def clean(rows: slice) -> Tensor:
        top = max(0, rows.start - denoise.REACH)
        strip = denoise.remove_noise(_unit(image[:, :, top : rows.stop + denoise.REACH]), sigma)
        return strip[:, :, rows.start - top : rows.stop - top]

    return in_strips(image, clean, 2**21)


def _balanced(image: Tensor, settings: Settings) -> Tensor:
    gains = [settings[name] for name in ("red_gain", "green_gain", "blue_gain")[: image.shape[1]]]
    return image * torch.stack(gains, 1)[..., None, None]


def _levelled(image: Tensor, settings: Settings) -> Tensor:
    return tone.apply_levels(image, settings["black"], settings["gamma"], settings["gain"])


def _rows_of(light: Tensor, rows: slice, height: int) -> Tensor:
    """Those rows of the map at this height, which is never made whole."""
    index, weights = (table[:, rows] for table in sampling(light.shape[2], height, "linear", light.device))
    return (
        light.index_select(2, index[0]) * weights[0, :, None]
        + light.index_select(2, index[1]) * weights[1, :, None]
    )

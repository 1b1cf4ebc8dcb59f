"""AutoEnhance: one setting for every photo, with no trained network. The method is ours."""

import math
import os
from typing import Any, get_args

import torch
from torch import Tensor

from enhtorch.enhance import curves, denoise, pipeline
from enhtorch.enhance.ascent import ascend, moved
from enhtorch.enhance.base import Enhancer, Tuned, in_strips
from enhtorch.enhance.diagnosis import Scene, diagnose
from enhtorch.enhance.overlays import covered, find_overlays, tiled_over_hidden
from enhtorch.enhance.pipeline import CHANNELS, CURVE_AT_REST, Settings
from enhtorch.enhance.start import start_for
from enhtorch.enhance.tones import tones_of
from enhtorch.errors import InputError
from enhtorch.features.working_size import working_size
from enhtorch.heads.plus import FAULTS
from enhtorch.metrics.plus import BIQMEPlus
from enhtorch.ops.bars import Box, rows_by_box
from enhtorch.ops.modes import has_values
from enhtorch.ops.resize import pool, resize, sampling
from enhtorch.ops.rounding import clip, to_unit

_BAND, _NOISE_PIXELS = 32, 2**20
_ADDED = (
    "veil",
    "colourless",
    *(f"{channel}_{what}" for what in ("black", "refill") for channel in CHANNELS),
)
_LEAST_HALVED = 128  # The ascent reads a copy of half the working size, if that leaves this side.


class AutoEnhance(Enhancer):
    """Repairs dark, noisy, hazy, underwater, backlit and overexposed photos, and leaves good ones alone.

    It maps (N, C, H, W) images to floats in [0, 1]. Rules remove the noise, and set the colour, the levels
    and a lift of the shadows. Then it climbs the gradient of BIQMEPlus in the levels, the lift, the removal
    of a veil, AGCWD and RICE. Nothing jumps, so video does not flicker. Small captions do not steer it.

    Args:
        strength: scales the change: 0 gives the input, and up to 2 exaggerates.
        scene: "night", "haze", "underwater" or "backlit" if you know it. "auto" judges each photo.
        steps: of the ascent. 0 gives the starting point.
        ignore_bars: leave [flat bars][enhtorch.find_picture] as they are, and judge the picture inside them.
            That waits for the device, and is skipped under torch.compile, torch.export and torch.func.
        weights: as for BIQMEPlus.
        validate: check that float images lie in [0, 1].

    Examples:
        >>> dark = enhtorch.read_image("photo.jpg")[None] / 5
        >>> tuned = enhtorch.AutoEnhance().tune(dark)
        >>> bool(tuned.scores_after > tuned.scores_before + 0.3)
        True
    """

    parameter_names = (
        *("noise", "red_gain", "green_gain", "blue_gain", "black", "gamma", "gain", "shadows"),
        *(*CURVE_AT_REST, *_ADDED),
    )
    metric: BIQMEPlus
    scene: Scene = "auto"
    ignore_bars = True

    def __init__(
        self,
        strength: float = 1.0,
        *,
        scene: Scene = "auto",
        steps: int = 5,
        ignore_bars: bool = True,
        weights: str | os.PathLike[str] | None = None,
        validate: bool = True,
    ) -> None:
        super().__init__(validate, BIQMEPlus(weights, validate=False))
        if not 0 <= strength <= 2 or steps < 0:
            raise InputError(f"strength must be in [0, 2] and steps at least 0, not {strength} and {steps}")
        if scene not in get_args(Scene):
            raise InputError(f"scene must be one of {', '.join(get_args(Scene))}, not {scene!r}")
        self.strength, self.scene, self.steps, self.ignore_bars = strength, scene, steps, ignore_bars

    def run_settings(self) -> dict[str, Any]:
        scene = None if self.scene == "auto" else self.scene
        return super().run_settings() | {"strength": self.strength, "scene": scene}

    def _tune(self, image: Tensor) -> Tuned:
        if not (groups := self._framed(image)):
            return self._tune_pictures(image)
        parts = [self._tune_pictures(box.crop(image)[rows]) for box, rows in groups.items()]
        order = (
            torch.tensor([row for rows in groups.values() for row in rows], device="cpu").argsort().tolist()
        )
        parameters = {
            name: torch.cat([part.parameters[name] for part in parts])[order] for name in self.parameter_names
        }
        before, after, curve = (torch.cat(values)[order] for values in zip(*(part[2:] for part in parts)))
        return Tuned(
            _in_frames(image, groups, [part.images for part in parts]), parameters, before, after, curve
        )

    def _tune_visible(self, image: Tensor, alpha: Tensor) -> Tuned:
        is_shown = 2 * alpha >= alpha.amax((2, 3), keepdim=True)
        tuned = self._tune_pictures(tiled_over_hidden(image, is_shown))
        # The faint rim of a cut-out is rendered from its own pixels.
        return tuned._replace(images=torch.where(is_shown, tuned.images, self.render(image, tuned)))

    def render(self, image: Tensor, tuned: Tuned) -> Tensor:
        # A tuning from before a setting was added has that setting at rest.
        known = dict.fromkeys(_ADDED, torch.zeros_like(tuned.curves[:, 0])) | tuned.parameters
        settings = {name: own.expand(len(image)) for name, own in known.items()}
        curve = tuned.curves.expand(len(image), -1)
        if not (groups := self._framed(image)):
            return self._finished(image, _denoised(image, settings["noise"]), settings, curve)
        pictures = []
        for box, rows in groups.items():
            picture, own = box.crop(image)[rows], {name: values[rows] for name, values in settings.items()}
            pictures.append(self._finished(picture, _denoised(picture, own["noise"]), own, curve[rows]))
        return _in_frames(image, groups, pictures)

    def _framed(self, image: Tensor) -> dict[Box, list[int]]:
        """The rows by their pictures' boxes. Empty if none has bars."""
        groups = rows_by_box(image) if self.ignore_bars and has_values(image) else {}
        return {} if set(groups) == {(0, image.shape[2], 0, image.shape[3])} else groups

    def _tune_pictures(self, image: Tensor) -> Tuned:
        with torch.inference_mode(False), torch.no_grad():
            small = _reduced(image.detach())
            overlays = find_overlays(small)
            shown = covered(small, overlays)
            # One batch: the photo as it is for its score, and without overlays for its faults.
            features = self.metric.features(torch.cat([small, shown]))
            before, score = self.metric.regress(features).chunk(2)
            faults = dict(zip(FAULTS, self.metric.faults(features).chunk(2)[1].unbind(1)))
            tones = tones_of(shown)
            found = diagnose(shown, tones, score, faults, self.scene)
            settings = start_for(shown, tones, _noise_of(image.detach()), found, self.scene)
        clean = _denoised(image, settings["noise"])
        with torch.inference_mode(False), torch.no_grad():
            small = _halved(covered(_reduced(clean.detach()), overlays))
            levelled = pipeline.levelled(small, settings)
            maps = pipeline.maps_of(levelled).at_size_of(small)
            if self.steps:
                point = ascend(small, settings, maps, found, self.metric.logits, self.steps)
                settings = moved(settings, point)
                levelled = pipeline.levelled(small, settings)
            curve = pipeline.curve_for(pipeline.toned_locally(levelled, settings, maps), settings)
        settings = {name: settings[name] for name in self.parameter_names}
        enhanced = self._finished(image, clean, settings, curve)
        with torch.no_grad():
            return Tuned(enhanced, settings, before, self.metric(_reduced(enhanced)), curve)

    def _finished(self, image: Tensor, clean: Tensor, settings: Settings, curve: Tensor) -> Tensor:
        with torch.no_grad():
            maps = pipeline.maps_of(pipeline.levelled(_halved(_reduced(clean)), settings))
            maps = maps.changed(lambda small: resize(small, small.shape[2], image.shape[3], "linear"))

        def finish(rows: slice) -> Tensor:
            own = maps.changed(lambda wide: _rows_of(wide, rows, image.shape[2]))
            strip = pipeline.toned_locally(pipeline.levelled(clean[:, :, rows], settings), settings, own)
            strip = curves.map_value(strip, curve)
            if self.strength == 1:
                return strip
            return torch.lerp(_unit(image[:, :, rows]), strip, self.strength).clamp(0, 1)

        return curves.restore(in_strips(image, finish), image)


def _in_frames(frames: Tensor, groups: dict[Box, list[int]], pictures: list[Tensor]) -> Tensor:
    result = curves.restore(to_unit(frames), frames).clone()
    for (box, rows), own in zip(groups.items(), pictures):
        box.crop(result)[rows] = own
    return result


def _halved(small: Tensor) -> Tensor:
    return pool(small, 2) if min(small.shape[2:]) >= 2 * _LEAST_HALVED else small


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


def _rows_of(wide: Tensor, rows: slice, height: int) -> Tensor:
    """Those rows of the map at this height, which is never made whole."""
    index, weights = (table[:, rows] for table in sampling(wide.shape[2], height, "linear", wide.device))
    return (
        wide.index_select(2, index[0]) * weights[0, :, None]
        + wide.index_select(2, index[1]) * weights[1, :, None]
    )

"""AutoEnhance: a small network sets a pipeline of named stages. The method is ours."""

import contextlib
import os
from collections.abc import Callable
from typing import Any, get_args

import torch
from torch import Tensor

from enhtorch.enhance import curves
from enhtorch.enhance.auto import pipeline, sequence
from enhtorch.enhance.auto.network import SettingsNetwork
from enhtorch.enhance.auto.pipeline import AT_REST, Settings, as_rows, from_rows
from enhtorch.enhance.auto.refining import refined
from enhtorch.enhance.auto.rendering import against_noise, rendered
from enhtorch.enhance.auto.sliders import Scene, preset, settings_for
from enhtorch.enhance.auto.view import Tones, tones_of, view_of, visible_part
from enhtorch.enhance.base import Enhancer, Tuned
from enhtorch.errors import InputError
from enhtorch.metrics.registry import blind_metric
from enhtorch.ops.bars import rows_by_box, same_bars
from enhtorch.ops.constants import KeepsCopies
from enhtorch.ops.denoise import noise_of
from enhtorch.ops.modes import flattened, has_values
from enhtorch.ops.rounding import to_unit

_CPU = torch.device("cpu")
_STEPS = 8  # The ascent takes this many steps unless told otherwise.


class AutoEnhance(Enhancer, KeepsCopies):
    """Repair dark, noisy, hazy, underwater, backlit and overexposed photos, and leave good ones alone.

    It maps (N, C, H, W) images to floats in [0, 1]. A small network reads a thumbnail, and sets the colour,
    the levels, the removal of a veil, a lift of the shadows, AGCWD and RICE. Noise is removed as far as those
    would amplify it. The picture comes from these settings alone, so no detail is invented. Frames of a
    video can flicker when they are enhanced one by one; use `tune_sequence` for them.

    Args:
        strength: it scales the change: 0 gives the input, and up to 2 exaggerates.
        scene: "night", "haze", "underwater" or "backlit" applies that scene's preset in place of the network.
        denoise: how much of the measured noise is removed: 0 for none, 1 for all, and up to 2. With None, it
            is removed as far as the other stages amplify it.
        score: a blind metric, such as "biqme-tone", whose gradient refines the settings. It also gives the
            scores that `tune` reports, which are otherwise BIQMEPlus's.
        steps: the length of that ascent. It runs only if `score`, `weights` or `steps` is given.
        model: a network from `configs/style.yaml` or `enhancer.yaml`, in place of the shipped one.
        ignore_bars: leave [flat bars][enhtorch.find_picture] as they are, and judge the picture inside them.
            That waits for the device, and is skipped under torch.compile, torch.export and torch.func.
        weights: a weights file for the score.
        validate: check that float images lie in [0, 1].

    Examples:
        >>> dark = enhtorch.read_image("photo.jpg")[None] / 5
        >>> tuned = enhtorch.AutoEnhance().tune(dark)
        >>> bool(tuned.scores_after > tuned.scores_before + 0.3)
        True
    """

    parameter_names = tuple(AT_REST)
    scene: Scene = "auto"
    denoise: float | None = None
    ignore_bars = True

    def __init__(
        self,
        strength: float = 1.0,
        *,
        scene: Scene = "auto",
        denoise: float | None = None,
        score: str | Callable[[Tensor], Tensor] | None = None,
        steps: int | None = None,
        model: str | os.PathLike[str] | None = None,
        ignore_bars: bool = True,
        weights: str | os.PathLike[str] | None = None,
        validate: bool = True,
    ) -> None:
        if steps is None:
            steps = 0 if score is None and weights is None else _STEPS
        if not 0 <= strength <= 2 or steps < 0:
            raise InputError(f"strength must be in [0, 2] and steps at least 0, not {strength} and {steps}")
        if denoise is not None and not 0 <= denoise <= 2:
            raise InputError(f"denoise must be None or in [0, 2], not {denoise}")
        if scene not in get_args(Scene):
            raise InputError(f"scene must be one of {', '.join(get_args(Scene))}, not {scene!r}")
        if scene != "auto" and model is not None:
            raise InputError(f"the scene {scene} has a preset of its own, so it takes no model")
        super().__init__(validate, blind_metric("biqme-plus" if score is None else score, weights=weights))
        self.strength, self.scene, self.steps, self.ignore_bars = strength, scene, steps, ignore_bars
        self.denoise = denoise
        # The network is not a submodule, so it stays out of a state_dict, an optimiser and `.half()`.
        self._networks = {_CPU: SettingsNetwork.load(model)}
        self._model_checksum = None if model is None else self._networks[_CPU].checksum()

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_networks": {_CPU: self._networks[_CPU]}}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_networks" not in state:  # An earlier release had no network.
            state |= {"_networks": {_CPU: SettingsNetwork.load()}, "_model_checksum": None}
        super().__setstate__(state)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> "AutoEnhance":
        # Copy it now, so that no forward pass has to.
        self._copy_on(fn(torch.empty(0, device="cpu")).device, "_networks")
        return super()._apply(fn, recurse)

    def run_settings(self) -> dict[str, Any]:
        scene = None if self.scene == "auto" else self.scene
        chosen = {"strength": self.strength, "scene": scene, "network": self._model_checksum}
        return super().run_settings() | chosen | {"denoise": self.denoise, "climbs": bool(self.steps)}

    def forward(self, image: Tensor) -> Tensor:
        """Return the enhanced images, as floats in [0, 1] that are not rounded."""
        if self.steps and torch.compiler.is_exporting():
            return flattened(self._enhanced, image)(image)
        return self._enhanced(image)

    def _enhanced(self, image: Tensor) -> Tensor:
        with self._finding_bars_once(image):
            return self.apply_settings(image, self.choose_settings(image))

    def tune(self, image: Tensor, alpha: Tensor | None = None) -> Tuned:
        """Return the enhanced `images`, their `parameters`, and `scores_before` and `scores_after`.

        `alpha` is the (N, 1, H, W) opacity. Transparent pixels do not affect the settings.
        """
        with self._finding_bars_once(image, alpha):
            return self._tuned(image, self.choose_settings(image, alpha), alpha)

    def tune_sequence(self, frames: Tensor, state: sequence.SequenceState | None = None) -> Tuned:
        """Enhance the (T, C, H, W) frames of a video as `tune` does, with settings that change smoothly.

        The settings are averaged over about ten frames, but not across a cut. To feed a video in chunks,
        pass one [`SequenceState`][enhtorch.SequenceState] with all of them.
        """
        with self._finding_bars_once(frames):
            rows, thumbnails = (
                as_rows(self.choose_settings(frames)),
                sequence.thumbnails_of(frames, self.ignore_bars),
            )
            rows = (
                sequence.smoothed(rows, thumbnails)
                if state is None
                else sequence.continued(state, rows, thumbnails)
            )
            return self._tuned(frames, from_rows(rows))

    def _finding_bars_once(
        self, image: Tensor, alpha: Tensor | None = None
    ) -> contextlib.AbstractContextManager[None]:
        """Return a context in which the bars are found only once.

        A transparent area can look like a bar, so with `alpha` each step looks for bars by itself.
        """
        is_plain = self.ignore_bars and alpha is None and isinstance(image, Tensor) and has_values(image)
        return same_bars(image) if is_plain else contextlib.nullcontext()

    def render(self, image: Tensor, tuned: Tuned) -> Tensor:
        """Apply the settings that `tune` chose to other images, such as larger copies."""
        # A tuning from before a setting was added gets that setting's neutral value.
        settings = pipeline.at_rest(tuned.curves) | tuned.parameters | {"curve": tuned.curves}
        return self.apply_settings(image, settings)

    def choose_settings(self, image: Tensor, alpha: Tensor | None = None) -> Settings:
        """Return each image's parameters and its tone "curve", with no rendering and no score."""
        self._check(image, alpha)
        return from_rows(self._in_pictures(self._chosen, visible_part(image.detach(), alpha)))

    def apply_settings(self, image: Tensor, settings: Settings) -> Tensor:
        """Render images with what `choose_settings` gave for each of them, or for one image."""
        settings = {name: rows.expand(image.shape[0], *rows.shape[1:]) for name, rows in settings.items()}
        groups = rows_by_box(image) if self.ignore_bars and has_values(image) else {}
        if all(box.crop(image).shape == image.shape for box in groups):
            return rendered(image, settings, self.strength)
        result = curves.restore(to_unit(image), image).clone()
        for box, rows in groups.items():
            theirs = {name: values[rows] for name, values in settings.items()}
            box.crop(result)[rows] = rendered(box.crop(image)[rows], theirs, self.strength)
        return result

    def _tuned(self, image: Tensor, settings: Settings, alpha: Tensor | None = None) -> Tuned:
        enhanced = self.apply_settings(image, settings)
        with torch.no_grad():
            scores = self.scores(visible_part(image, alpha), visible_part(enhanced, alpha))
        return Tuned(enhanced, {name: settings[name] for name in AT_REST}, *scores, settings["curve"])

    def _chosen(self, image: Tensor) -> Tensor:
        with torch.inference_mode(False), torch.no_grad():
            view = view_of(image).expand(-1, 3, -1, -1)
            tones, sigma, network = tones_of(view), noise_of(image), self._copy_on(view.device, "_networks")
            sliders = network(tones) if self.scene == "auto" else preset(self.scene, view)
            settings = self._settings(sliders, view, tones, sigma)
            if self.steps:
                sliders = refined(sliders, image, tones, settings["noise"] / sigma, self.metric, self.steps)
                settings = self._settings(sliders, view, tones, sigma)
            return as_rows({**settings, "curve": pipeline.preview(view, settings)[1]})

    def _settings(self, sliders: Tensor, view: Tensor, tones: Tones, sigma: Tensor) -> Settings:
        return against_noise(settings_for(sliders, tones), sigma, tones, self.denoise)

"""The kinds of sample: each is a chain of steps."""

import zlib
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from enhtorch.distortions.simulation import capture, enhancers, faults, grading, tone_curves
from enhtorch.distortions.simulation.draws import Draws
from enhtorch.ops.rounding import to_bytes, to_unit

Step = Callable[[Tensor, Draws], Tensor]


def _sometimes(step: Step, probability: float = 0.5) -> Step:
    def apply(images: Tensor, draws: Draws) -> Tensor:
        chosen, before = draws.chance(probability), dict(draws.known)
        changed = step(images, draws)
        for name, values in draws.known.items():
            draws.known[name] = torch.where(chosen.flatten(), values, before.get(name, 0.0))
        return torch.where(chosen, changed, images)

    return apply


def _any_tone(images: Tensor, draws: Draws) -> Tensor:
    """Damage must count under any tone, and not only in untouched photos."""
    toned = tone_curves.contrast(images ** draws.ratio(0.7, 1.5), draws, 0.65, 1.35)
    return torch.where(draws.chance(0.5), toned, images)


TONES: dict[str, tuple[Step, ...]] = {
    "original": (),
    "harmless": (faults.harmless,),
    "mean_shift": (tone_curves.shift,),
    "small_shift": (partial(tone_curves.shift, most=45),),
    "gamma": (tone_curves.gamma,),
    "arc": (tone_curves.arc,),
    "cubic": (tone_curves.cubic,),
    "logistic": (tone_curves.logistic,),
    "compound": (tone_curves.compound,),
    "contrast": (tone_curves.contrast,),
    "exposure": (tone_curves.exposure,),
    "overexposure": (tone_curves.overexposure,),
    "equalise": (tone_curves.equalise,),
    "flat": (partial(tone_curves.stretch, low=0.15, high=0.7),),
    "crushed": (partial(tone_curves.stretch, low=1.7, high=10),),
}
DAMAGES: dict[str, tuple[Step, ...]] = {
    "noise": (_any_tone, faults.noise),
    "blur": (_any_tone, faults.blur),
    "halos": (_any_tone, faults.halos),
    "oversaturation": (_any_tone, faults.oversaturation),
    "desaturation": (_any_tone, faults.desaturation),
    "cast": (_any_tone, faults.cast),
    "jpeg": (_any_tone, faults.jpeg),
    "garbage": (faults.garbage,),
}
_MIXED = (faults.blur, faults.cast, faults.oversaturation, enhancers.local_tone, faults.noise, faults.jpeg)
# Bad light, haze and water, and what enhancers make of them.
CONDITIONS: dict[str, tuple[Step, ...]] = {
    "night": (capture.night,),
    "night_amplified": (capture.night, enhancers.amplify),
    "night_equalised": (capture.night, enhancers.equalise_value),
    "night_stretched": (capture.night, enhancers.amplify, partial(tone_curves.contrast, low=1, high=1.8)),
    "night_denoised": (capture.night, enhancers.amplify, enhancers.denoise),
    "shot_noise": (_sometimes(tone_curves.logistic), _sometimes(tone_curves.gamma, 0.2), capture.shot_noise),
    "uneven_light": (capture.uneven_light,),
    "local_tone": (_any_tone, enhancers.local_tone),
    "clahe": (_any_tone, enhancers.clahe),
    "fusion": (enhancers.fuse,),
    "speckles": (_any_tone, enhancers.speckles),
    "haze": (capture.haze,),
    "light_haze": (tone_curves.logistic, partial(capture.haze, thickest=0.5)),
    "dehazed": (_sometimes(capture.haze, 0.7), enhancers.dehaze),
    "water": (capture.water,),
    "water_restored": (capture.water, enhancers.restore_water),
    "mixture": (_sometimes(tone_curves.exposure, 0.3), *(_sometimes(step, 0.3) for step in _MIXED)),
}
KINDS = TONES | DAMAGES | CONDITIONS
# Everyday mistakes, which only BIQMEDeep learns from.
SNAPSHOTS: dict[str, tuple[Step, ...]] = {
    "shake": (_sometimes(tone_curves.exposure, 0.3), capture.shake, faults.camera),
    "defocus": (_sometimes(tone_curves.exposure, 0.3), capture.defocus, faults.camera),
    "high_iso": (_sometimes(tone_curves.exposure, 0.4), capture.shot_noise, faults.camera),
    "pushed": (capture.night, faults.camera, enhancers.amplify),
}
# Every error of tone and colour at once, each of them mild.
_MILD = (
    _sometimes(partial(grading.gamma, most=1.35)),
    _sometimes(partial(grading.contrast, strength=0.7), 0.7),
    _sometimes(partial(grading.levels, strength=0.35), 0.4),
    _sometimes(partial(grading.saturation, most=1.6), 0.7),
    _sometimes(partial(grading.cast, most=0.15), 0.6),
)
# What takes a photo away from its finished look. biqme-tone learns from these.
EDITS: dict[str, tuple[Step, ...]] = {
    "wrong_exposure": (grading.exposure,),
    "wrong_gamma": (grading.gamma,),
    "wrong_contrast": (grading.contrast,),
    "wrong_levels": (grading.levels,),
    "wrong_saturation": (grading.saturation,),
    "wrong_white": (grading.cast,),
    "turned_hue": (_sometimes(partial(grading.exposure, low=-0.6, high=0.6)), grading.turned_hue),
    "pressed_hue": (_sometimes(partial(grading.exposure, low=-0.6, high=0.6)), grading.pressed_hue),
    "split_hue": (_sometimes(partial(grading.exposure, low=-0.6, high=0.6)), grading.split_hue),
    "local_curves": (grading.local_curves,),
    "unfinished": (partial(grading.exposure, low=-0.8, high=0.8), *_MILD),
    "unfinished_exposure": (*_MILD, grading.exposure),
    "rough_repair": (grading.rough_repair, *_MILD[1:]),
}


def simulate(source: Tensor, kind: str, seed: Sequence[int], numbers: Sequence[int]) -> tuple[Tensor, Draws]:
    """Return a uint8 batch of one (3, H, W) photo: its samples of this kind, by their numbers."""
    images = to_unit(source).expand(len(numbers), -1, -1, -1)
    draws = Draws([[*seed, zlib.crc32(kind.encode()), number] for number in numbers], images)
    for step in (KINDS | SNAPSHOTS | EDITS)[kind]:
        images = step(images, draws).clamp(0, 1)
    return to_bytes(images), draws

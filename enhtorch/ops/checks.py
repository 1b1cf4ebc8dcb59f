"""Input checks, with errors that say how to convert."""

import warnings

import torch
from torch import Tensor, nn

from enhtorch.errors import InputError
from enhtorch.ops.modes import has_values

MIN_SIDE = 16
_RANGE_SLACK = 0.01
OVERSHOOT = 0.5  # A network's output may stray this far from [0, 1] without being on another scale.


def check_images(
    images: Tensor,
    name: str = "image",
    *,
    values: bool = True,
    min_side: int = MIN_SIDE,
    any_channels: bool = False,
) -> None:
    """Refuse all but (N, 1 or 3, H, W) tensors, uint8 or float.

    With `values`, floats must also lie in [0, 1]. That check waits for the device.
    With `any_channels`, C is free.
    """
    if not isinstance(images, Tensor):
        raise InputError(
            f"{name} must be a torch.Tensor of shape (N, C, H, W), not {type(images).__name__}; "
            "enhtorch.score_images takes paths, PIL images and NumPy arrays"
        )
    shape = tuple(images.shape)
    if len(shape) != 4 or not (shape[1] in (1, 3) or (any_channels and shape[3] >= min_side)):
        wanted = "(N, C, H, W)" if any_channels else "(N, C, H, W), C = 1 or 3"
        raise InputError(f"{name} must have shape {wanted}, not {shape}{_advice(shape, name)}")
    if images.dtype != torch.uint8 and not images.is_floating_point():
        raise InputError(
            f"{name} must be uint8, or float in [0, 1], not {images.dtype}; "
            "convert it to float and divide by the value of white"
        )
    if min(shape[2:]) < min_side:
        raise InputError(
            f"{name} is {shape[3]}x{shape[2]} pixels, and must be at least {min_side}x{min_side}; enlarge it"
        )
    if values and (fault := range_fault(images, name, _RANGE_SLACK)):
        raise InputError(fault)


def is_picture(images: Tensor) -> bool:
    """Say whether a float batch is grey or RGB, and lies in [0, 1]. That waits for the device."""
    return images.shape[1] in (1, 3) and not range_fault(images, "image", _RANGE_SLACK)


def notice_range(
    module: nn.Module, images: Tensor, name: str, slack: float = _RANGE_SLACK, *, remark: str = ""
) -> None:
    """Warn once of a wrong range, if that needs no wait for a GPU. It is for modules that must not fail."""
    fault = isinstance(images, Tensor) and images.is_cpu and range_fault(images, name, slack)
    if fault and "_has_warned" not in vars(module):
        vars(module)["_has_warned"] = True
        warnings.warn(f"{fault}. {remark}This is said only once", RuntimeWarning, stacklevel=2)


def check_pair(
    images: Tensor, other: Tensor, name: str, *, values: bool = True, same_size: bool = True
) -> None:
    """Check `images` and a second batch that has one image for each of them, or one for all."""
    check_images(images, values=values)
    check_images(other, name, values=values)
    if len(other) not in (1, len(images)):
        raise InputError(f"{name} holds {len(other)} images; give 1, or one for each of the {len(images)}")
    if same_size and other.shape[2:] != images.shape[2:]:
        raise InputError(
            f"{name} is {other.shape[3]}x{other.shape[2]} pixels but the image is "
            f"{images.shape[3]}x{images.shape[2]}; crop or resize them to one size"
        )
    if other.device != images.device:
        raise InputError(
            f"{name} is on {other.device} but the image is on {images.device}; move it with .to()"
        )


def _advice(shape: tuple[int, ...], name: str) -> str:
    if len(shape) == 5:
        frames = {2: ".flatten(0, 1)", 1: ".transpose(1, 2).flatten(0, 1)", 4: ".flatten(0, 1).movedim(3, 1)"}
        change = next((change for axis, change in frames.items() if shape[axis] in (1, 3)), frames[2])
        return f"; to score a video's frames, make them the batch with {name}{change}"
    if len(shape) == 2:
        return f"; add the batch and channel axes with {name}[None, None]"
    if len(shape) == 3 and shape[0] in (1, 3):
        return f"; add the batch axis with {name}[None]"
    if len(shape) == 3 and shape[2] in (1, 3):
        return f"; put the channels first and add the batch axis with {name}.permute(2, 0, 1)[None]"
    if len(shape) == 3:
        return f"; for a batch of grey images use {name}[:, None]"
    if len(shape) == 4 and shape[3] in (1, 3):
        return f"; put the channels first with {name}.permute(0, 3, 1, 2)"
    if len(shape) == 4 and shape[1] == 4:
        return f"; drop an alpha channel with {name}[:, :3], or develop RAW planes to RGB first"
    return ""


def range_fault(images: Tensor, name: str, slack: float) -> str | None:
    if not (images.is_floating_point() and has_values(images) and images.numel()):
        return None
    low, high = map(float, torch.aminmax(images.detach()))
    if low != low:  # A NaN is allowed, but must not hide the range of the other pixels.
        low, high = map(float, torch.aminmax(images.detach().nan_to_num(0.0)))
    if low >= -slack and high <= 1 + slack:
        return None
    if high > 2 and low >= 0:
        advice = f"for 0..255 values use {name} / 255, and tone-map HDR radiance first"
    else:
        advice = f"undo any normalisation, such as ({name} + 1) / 2, or use {name}.clamp(0, 1)"
    return f"a float {name} must lie in [0, 1], but this spans [{low:.4g}, {high:.4g}]; {advice}"

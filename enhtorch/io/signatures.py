"""Signature files: what a reduced-reference metric needs of each original, as JSON."""

import json
import os

import torch
from torch import Tensor

from enhtorch.errors import FileError
from enhtorch.io.atomic import read_whole, write_whole
from enhtorch.io.versions import check_format

FORMAT = "enhtorch-signatures"
FORMAT_VERSION = 1
FOR_ALL = "*"  # The name of a signature that was made from one image, and serves every image.


def write_signatures(path: str | os.PathLike[str], metric: str, signatures: dict[str, Tensor]) -> None:
    values = {name: signature.tolist() for name, signature in signatures.items()}
    content = {"format": FORMAT, "format_version": FORMAT_VERSION, "metric": metric, "signatures": values}
    write_whole(path, json.dumps(content).encode())


def read_signatures(path: str | os.PathLike[str], metric: str, size: int) -> dict[str, Tensor]:
    """Read the signatures by their originals' names. Each has shape (size,)."""
    text = read_whole(path)
    try:
        content = json.loads(text)
    except ValueError as error:
        raise FileError(path, f"is damaged, or was not written by enhtorch signature ({error})") from error
    check_format(path, content, FORMAT, FORMAT_VERSION)
    if content.get("metric") != metric:
        raise FileError(path, f"holds signatures for {content.get('metric')}, not for {metric}")
    try:
        signatures = {
            name: torch.tensor(row, dtype=torch.float32) for name, row in content["signatures"].items()
        }
    except (KeyError, AttributeError, TypeError, ValueError, RuntimeError) as error:
        raise FileError(path, f"is damaged: its signatures are not lists of numbers ({error})") from error
    for name, signature in signatures.items():
        if signature.shape != (size,) or not signature.isfinite().all():
            raise FileError(path, f"is damaged: the signature of {name} is not {size} finite number(s)")
    return signatures

"""Measurements kept on disk, under a key made of everything that they depend on."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.torch
from torch import Tensor

from enhtorch.io.atomic import read_whole, write_whole

FORMAT_VERSION = 1


def digest_of(path: str | Path) -> str:
    """Return a file's identity by content, so that a moved photo is found and a changed one is not."""
    return hashlib.sha256(read_whole(path)).hexdigest()[:32]


class Cache:
    """A folder for these settings, with one safetensors file of named tensors for each photo."""

    def __init__(self, root: str | Path, settings: dict[str, Any]) -> None:
        described = json.dumps({"format": "enhtorch-cache", "format_version": FORMAT_VERSION, **settings})
        self.folder = Path(root) / hashlib.sha256(described.encode()).hexdigest()[:16]
        if not (self.folder / "settings.json").exists():
            write_whole(self.folder / "settings.json", described.encode())

    def read(self, digest: str) -> dict[str, Tensor]:
        """Empty for a photo that is missing or damaged, which is then measured again."""
        try:
            return safetensors.torch.load((self.folder / f"{digest}.safetensors").read_bytes())
        except (OSError, safetensors.SafetensorError):
            return {}

    def write(self, digest: str, tensors: dict[str, Tensor]) -> None:
        write_whole(self.folder / f"{digest}.safetensors", safetensors.torch.save(tensors))

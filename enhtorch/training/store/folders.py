"""The cache's folder for a set of settings, and the files that format version 1 kept in it."""

import hashlib
import json
from pathlib import Path
from typing import Any

import safetensors
import safetensors.numpy

from enhtorch.io.atomic import write_whole
from enhtorch.io.images.photo import Array

FORMAT = "enhtorch-cache"
FORMAT_VERSION = 2


def _described(settings: dict[str, Any], version: int) -> bytes:
    return json.dumps({"format": FORMAT, "format_version": version, **settings}).encode()


def folder_of(cache: Path, settings: dict[str, Any], version: int) -> Path:
    return cache / hashlib.sha256(_described(settings, version)).hexdigest()[:16]


def made_folder(cache: Path, settings: dict[str, Any]) -> Path:
    """Return the folder of today's format, with the settings written in it."""
    folder = folder_of(cache, settings, FORMAT_VERSION)
    if not (folder / "settings.json").exists():
        write_whole(folder / "settings.json", _described(settings, FORMAT_VERSION))
    return folder


def rows_of_version_1(folder: Path, digest: str) -> dict[str, Array]:
    """Return a photo's rows by name. There are none if its file is missing or damaged."""
    try:
        return safetensors.numpy.load((folder / f"{digest}.safetensors").read_bytes())
    except (OSError, safetensors.SafetensorError):
        return {}

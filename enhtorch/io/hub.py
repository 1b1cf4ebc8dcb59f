"""A pretrained model's file: from a folder that the user chooses, or from the Hugging Face hub."""

import hashlib
import importlib.util
import os
from pathlib import Path
from typing import NamedTuple

from enhtorch.errors import FileError, InputError, first_line, require

FILE = "model.safetensors"  # The name of a model's weights, on the hub and in a folder.
FOLDER_VARIABLE = "ENHTORCH_BACKBONE"  # This environment variable names a folder to use in place of the hub.


class Pretrained(NamedTuple):
    name: str
    revision: str
    sha256: str

    @property
    def address(self) -> str:
        return f"https://huggingface.co/{self.name}/resolve/{self.revision}/{FILE}"


def locate(model: Pretrained, folder: str | None) -> Path:
    """Return the model's file, which has its recorded checksum. Without a folder, the hub's cache serves."""
    path = _from_hub(model) if folder is None else Path(folder).expanduser()
    path = path if os.path.isfile(path) else path / FILE  # noqa: PTH113
    found = _checksum(path, model)
    if found != model.sha256 and folder is None:
        path = _from_hub(model, again=True)
        found = _checksum(path, model)
    if found != model.sha256:
        raise FileError(
            path.resolve() if path.is_symlink() else path,  # The hub's cache holds links to its files.
            f"is damaged, or is not {model.name}: its SHA-256 checksum is {found}, not {model.sha256}; "
            f"delete it, and download {model.address} again",
        )
    return path


def _checksum(path: Path, model: Pretrained) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise FileError(path, f"{error.strerror}; download {model.address} to that place") from error


def is_at_hand(model: Pretrained) -> bool:
    """Say whether the model can be had without the network."""
    if os.environ.get(FOLDER_VARIABLE) or not importlib.util.find_spec("huggingface_hub"):
        return bool(os.environ.get(FOLDER_VARIABLE))
    from huggingface_hub import try_to_load_from_cache

    return isinstance(try_to_load_from_cache(model.name, FILE, revision=model.revision), str)


def _from_hub(model: Pretrained, again: bool = False) -> Path:
    """Download the file. The client shows its progress, and locks it so that one process fetches it."""
    require("deep", "huggingface_hub")
    from huggingface_hub import hf_hub_download

    try:
        return Path(hf_hub_download(model.name, FILE, revision=model.revision, force_download=again))
    except Exception as error:  # Each release of the client has network errors of its own.
        raise InputError(
            f"{model.name} is not in the Hugging Face cache, and cannot be downloaded "
            f"({first_line(error)[:80]}). "
            f"Download {model.address} elsewhere, put it in a folder as {FILE}, and name that folder "
            f"with --backbone, backbone= or the variable {FOLDER_VARIABLE}"
        ) from error

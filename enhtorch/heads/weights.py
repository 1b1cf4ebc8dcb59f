"""The weights file: a head and all that is needed to use it, as safetensors."""

import hashlib
import json
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import safetensors.torch
import torch
from torch import Tensor

from enhtorch.errors import FileError
from enhtorch.features.sets import feature_set
from enhtorch.features.wavelet_energy import Convention
from enhtorch.heads.base import Head
from enhtorch.heads.deep import DeepHead
from enhtorch.heads.kernel import KernelHead
from enhtorch.heads.mlp import MLPHead
from enhtorch.heads.plus import PlusHead
from enhtorch.io.atomic import read_whole, write_whole
from enhtorch.io.versions import check_format

FORMAT = "enhtorch-weights"
FORMAT_VERSION = 2  # Only a file with blocks of the backbone needs version 2, so all others get version 1.
_BLOCKS = "backbone."  # The names of those tensors start with this, and end in their number.
_HEADS: dict[str, type[Head]] = {head.kind: head for head in (KernelHead, MLPHead, PlusHead, DeepHead)}
SHIPPED = Path(__file__).parent.parent / "weights"


def read_safetensors(
    path: str | os.PathLike[str], name: str, newest: int
) -> tuple[dict[str, Tensor], dict[str, str]]:
    """Return the tensors and the metadata of a file in the format `name`."""
    content = read_whole(path)
    try:
        tensors = safetensors.torch.load(content)
        header = json.loads(content[8 : 8 + int.from_bytes(content[:8], "little")])
    except Exception as error:  # safetensors has an error class of its own for each kind of damage.
        raise FileError(
            path,
            f"is damaged, or is not a safetensors file ({error}); weights are made by "
            "train.py, enhtorch import-libsvm or NIQE.fit",
        ) from error
    metadata = header.get("__metadata__") or {}
    check_format(path, metadata, name, newest)
    return tensors, metadata


def write_safetensors(
    path: str | os.PathLike[str], name: str, version: int, tensors: dict[str, Tensor], **metadata: str
) -> None:
    """Write a file for `read_safetensors`, whole or not at all."""
    if not all(tensor.isfinite().all() for tensor in tensors.values()):
        raise FileError(path, "not written: the model holds values that are NaN or infinite")
    tensors = {key: tensor.cpu().contiguous() for key, tensor in tensors.items()}
    header = {"format": name, "format_version": str(version)}
    write_whole(path, safetensors.torch.save(tensors, header | metadata))


@dataclass
class Weights:
    """A head, the name of the feature set that it reads, and a record of how it was trained.

    `backbone` holds the last blocks of BIQMEDeep's network, if those were fine-tuned with the head.

    Examples:
        >>> enhtorch.heads.Weights(enhtorch.heads.MLPHead(17), "biqme").save("mine.safetensors")
        >>> enhtorch.heads.Weights.load("mine.safetensors").head.kind
        'mlp'
    """

    head: Head
    features: str = "biqme"
    wavelet: Convention = "aligned"
    training: dict[str, Any] = field(default_factory=dict)
    backbone: tuple[Tensor, ...] = ()

    @property
    def checksum(self) -> str:
        """Return a hash that is equal for weights that give equal scores."""
        digest = hashlib.sha256(f"{self.head.kind} {self.features} {self.wavelet}".encode())
        for name, tensor in sorted(self._tensors().items()):
            digest.update(name.encode())
            digest.update(tensor.numpy().astype("<f4", copy=False).data)
        return digest.hexdigest()

    def _tensors(self) -> dict[str, Tensor]:
        tensors = self.head.state_dict() | {f"{_BLOCKS}{i}": value for i, value in enumerate(self.backbone)}
        return {name: value.detach().float().cpu().contiguous() for name, value in tensors.items()}

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a safetensors file, which the metrics take as their `weights`."""
        names = feature_set(self.features, self.wavelet).names
        if len(names) != len(self.head.low):
            raise FileError(
                path, f"the head reads {len(self.head.low)} features; {self.features} has {len(names)}"
            )
        metadata = {
            "head": self.head.kind,
            "feature_set": self.features,
            "feature_order": json.dumps(names),
            "wavelet": self.wavelet,
            "training": json.dumps(self.training),
            "checksum": self.checksum,
        }
        write_safetensors(path, FORMAT, FORMAT_VERSION if self.backbone else 1, self._tensors(), **metadata)

    @classmethod
    def load(cls, source: str | os.PathLike[str]) -> "Weights":
        """Load a file, or a shipped model by its name, such as "biqme", "biqme-mlp" or "biqme-plus"."""
        shipped = {file.stem: file for file in SHIPPED.glob("*.safetensors")}
        path = shipped.get(source, source) if isinstance(source, str) else source
        tensors, metadata = read_safetensors(path, FORMAT, FORMAT_VERSION)
        try:
            with torch.inference_mode(False), torch.device("cpu"):
                return cls._assemble(tensors, metadata)
        except (KeyError, ValueError, TypeError, RuntimeError, IndexError) as error:
            cause = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise FileError(path, f"cannot be used: {cause}; copy it again, or train it again") from error

    @classmethod
    def _assemble(cls, tensors: dict[str, Tensor], metadata: dict[str, Any]) -> "Weights":
        count = sum(name.startswith(_BLOCKS) for name in tensors)
        backbone = tuple(tensors.pop(f"{_BLOCKS}{i}") for i in range(count))
        with torch.random.fork_rng(devices=[]):  # Building a head must not move the user's random numbers.
            head = _HEADS[metadata["head"]].shaped_like(tensors).float()
        head.to_empty(device="cpu")  # Under Accelerate's init_empty_weights, it was built with no memory.
        head.load_state_dict(tensors)
        weights = cls(
            head.eval(),
            metadata["feature_set"],
            metadata["wavelet"],
            json.loads(metadata["training"]),
            backbone,
        )
        if (
            tuple(json.loads(metadata["feature_order"]))
            != feature_set(weights.features, weights.wavelet).names
        ):
            raise ValueError(f"its features are not those of {weights.features}, in their order")
        if weights.checksum != metadata["checksum"]:
            raise ValueError("it is damaged, as its checksum shows")
        return weights

"""Importing a BIQME model that was trained with LIBSVM, such as the authors'."""

import hashlib
import math
import os

import torch
from torch import Tensor

from enhtorch.errors import FileError
from enhtorch.features.sets import feature_set
from enhtorch.heads.kernel import KernelHead
from enhtorch.heads.weights import Weights
from enhtorch.io.atomic import read_whole
from enhtorch.io.text import decode_marked

_AUTHORS_ORDER = (
    *("e_pc", "le2", "le3"),
    *("ent_div3.5", "ent_div5.5", "ent_div7.5", "ent_mul3.5", "ent_mul5.5", "ent_mul7.5"),
    *("ce_gr", "ce_yb", "ce_rg", "dark", "saturation", "colourfulness", "ggd_shape", "ggd_var"),
)
_COUNT = len(_AUTHORS_ORDER)
Line = tuple[int, list[str]]


def import_libsvm(model: str | os.PathLike[str], ranges: str | os.PathLike[str]) -> Weights:
    """Read weights from an RBF regression model and its svm-scale range file, in the authors' order.

    Examples:
        >>> enhtorch.heads.import_libsvm("model", "range").save("authors.safetensors")
        >>> enhtorch.BIQME("authors.safetensors")(torch.rand(2, 3, 64, 64)).shape
        torch.Size([2])
    """
    gamma, rho, vectors = _read_model(model)
    low, high = _read_ranges(ranges)
    order = [_AUTHORS_ORDER.index(name) for name in feature_set("biqme").names]
    head = KernelHead(_COUNT, len(vectors), gamma)
    head.low, head.high, head.centres = low[order], high[order], vectors[:, 1:][:, order]
    head.coefficients.data, head.bias.data = vectors[:, 0], torch.tensor(-rho)
    training = {"source": "LIBSVM import", "model_sha256": hashlib.sha256(read_whole(model)).hexdigest()}
    return Weights(head.eval(), "biqme", "published", training)


def _lines(path: str | os.PathLike[str]) -> list[Line]:
    content = read_whole(path)
    text = decode_marked(path, content) or content.decode("latin-1")
    return [(number, line.split()) for number, line in enumerate(text.splitlines(), 1) if line.strip()]


def _number(path: object, line: int, word: str) -> float:
    try:
        if math.isfinite(value := float(word)) and abs(value) < 1e30:
            return value
    except ValueError:
        pass
    raise FileError(path, f"line {line}: expected a number, found {word[:40]!r}")


def _read_model(path: str | os.PathLike[str]) -> tuple[float, float, Tensor]:
    lines = _lines(path)
    end = next((i for i, (_, words) in enumerate(lines) if words == ["SV"]), None)
    if end is None:
        raise FileError(
            path, "is not a LIBSVM text model: it has no line 'SV' (the model comes first, then the range)"
        )
    header = {words[0]: (number, " ".join(words[1:])) for number, words in lines[:end]}
    if missing := {"svm_type", "kernel_type", "gamma", "rho", "total_sv"} - set(header):
        raise FileError(path, f"its header lacks {', '.join(sorted(missing))}")
    kind = header["svm_type"][1], header["kernel_type"][1]
    if kind not in (("epsilon_svr", "rbf"), ("nu_svr", "rbf")):
        raise FileError(
            path, f"expected epsilon_svr or nu_svr with an rbf kernel, found {kind[0]!r} with {kind[1]!r}"
        )
    gamma, rho, total = (_number(path, *header[key]) for key in ("gamma", "rho", "total_sv"))
    vectors = [_support_vector(path, line) for line in lines[end + 1 :]]
    if len(vectors) != total or not vectors:
        raise FileError(
            path, f"announces {total:g} support vectors but holds {len(vectors)}; it may be cut short"
        )
    if gamma <= 0:
        raise FileError(path, f"gamma must be above 0, not {gamma:g}")
    return gamma, rho, torch.tensor(vectors, dtype=torch.float32)


def _support_vector(path: object, line: Line) -> list[float]:
    """Return the coefficient, then the 17 coordinates. One that is left out is 0."""
    number, (coefficient, *pairs) = line
    vector = [_number(path, number, coefficient)] + [0.0] * _COUNT
    for pair in pairs:
        index, _, value = pair.partition(":")
        if not index.isdecimal() or not 1 <= int(index) <= _COUNT:
            raise FileError(
                path, f"line {number}: expected INDEX:VALUE, INDEX from 1 to {_COUNT}, found {pair[:40]!r}"
            )
        vector[int(index)] = _number(path, number, value)
    return vector


def _read_ranges(path: str | os.PathLike[str]) -> tuple[Tensor, Tensor]:
    lines = _lines(path)
    if len(lines) < 2 or lines[0][1] != ["x"]:
        raise FileError(
            path, "is not an svm-scale range file that scales features alone: its first line is not 'x'"
        )
    target, *rows = ([_number(path, number, word) for word in words] for number, words in lines[1:])
    if len(target) != 2 or target[0] >= target[1]:
        raise FileError(path, f"line {lines[1][0]}: expected the lower and upper bound, such as '-1 1'")
    indices = [row[0] if len(row) == 3 and row[1] < row[2] else None for row in rows]
    if indices != list(range(1, _COUNT + 1)):
        raise FileError(path, f"expected {_COUNT} lines 'INDEX MIN MAX' in order, each with MIN below MAX")
    _, low, high = torch.tensor(rows, dtype=torch.float64).T
    per_unit = (high - low) / (target[1] - target[0])
    low, high = ((low + (bound - target[0]) * per_unit).float() for bound in (-1, 1))
    if not ((high - low).isfinite() & (low < high)).all():
        raise FileError(path, "has a range that is too wide or too narrow for float32")
    return low, high

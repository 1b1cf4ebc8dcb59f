"""HTML reports: one file each, with no script and nothing to fetch. Users' text is escaped."""

import base64
import io
import os
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from PIL import Image

from enhtorch.io.atomic import write_whole
from enhtorch.io.text import decimals_for, printable


class Card(NamedTuple):
    picture: str
    name: str
    value: float | None
    note: str = ""

    @property
    def shown_value(self) -> str:
        return "" if self.value is None else f"{self.value:.{decimals_for([self.value], 3)}f}"


class Bars(NamedTuple):
    counts: list[int]
    edges: list[float]
    mean: float


def data_url(picture: Image.Image, kind: str = "JPEG") -> str:
    file = io.BytesIO()
    picture.save(file, kind, quality=82)
    return f"data:image/{kind.lower()};base64,{base64.b64encode(file.getvalue()).decode()}"


def bars(values: ArrayLike) -> Bars:
    numbers = np.asarray(values)
    counts, edges = np.histogram(numbers, int(np.clip(2 * np.sqrt(len(numbers)), 5, 50)))
    return Bars(counts.tolist(), edges.tolist(), float(numbers.mean()))


def write_page(path: str | os.PathLike[str], template: str, **values: Any) -> None:
    import jinja2

    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("enhtorch.jobs.reports"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    write_whole(path, printable(pages.get_template(template).render(**values)).encode())

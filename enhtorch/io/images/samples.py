"""Sample photographs, which scikit-image installs. All are in the public domain or under CC0."""

import importlib.util
from pathlib import Path

_FILES = ("astronaut.png", "coffee.png", "chelsea.png", "rocket.jpg", "camera.png")


def sample_photos() -> list[Path]:
    spec = importlib.util.find_spec("skimage")
    assert spec is not None and spec.origin is not None
    return [Path(spec.origin).parent / "data" / name for name in _FILES]

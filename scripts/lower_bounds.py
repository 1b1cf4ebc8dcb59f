"""Print pip constraints that hold each dependency of the library and its extras at its lower bound."""

import re
import tomllib
from pathlib import Path

EXTRAS = ("plot", "train", "study", "deep", "remote", "heif")
project = tomllib.loads((Path(__file__).parent.parent / "pyproject.toml").read_text())["project"]
extras = [project["optional-dependencies"][name] for name in EXTRAS]
for requirements in (project["dependencies"], *extras):
    for requirement in requirements:
        if bound := re.match(r"([\w-]+)(?:\[.*\])?>=([\d.]+)", requirement):
            print(f"{bound[1]}=={bound[2]}")
# The tests load their outputs with `datasets`, whose releases for the oldest pyarrow fail on pandas 3.
print("pandas<3")

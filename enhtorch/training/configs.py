"""The shipped configs, by name. A wheel holds them in the package, and a clone in configs/ at its top."""

import os
from pathlib import Path

from enhtorch.errors import FileError

_PACKAGE = Path(__file__).parent.parent
_FLAGS = ("--config", "-c")


def shipped_configs() -> dict[str, Path]:
    folder = _PACKAGE / "configs" if (_PACKAGE / "configs").is_dir() else _PACKAGE.parent / "configs"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def with_config_paths(arguments: list[str]) -> tuple[list[str], list[str]]:
    """Return the arguments with a path for each config's name, and all the configs. A file comes first."""
    words = [
        part
        for word in arguments
        for part in (word.split("=", 1) if word.startswith("--config=") else [word])
    ]
    places = [i for i in range(1, len(words)) if words[i - 1] in _FLAGS]
    for i in places:
        if words[i].replace("-", "_").isidentifier() and not os.path.isfile(words[i]):  # noqa: PTH113
            if words[i] not in (shipped := shipped_configs()):
                raise FileError(
                    words[i], f"is no file, and none of the shipped configs: {', '.join(shipped)}"
                )
            words[i] = str(shipped[words[i]])
    return words, [words[i] for i in places]

"""Matching the files of several folders by scene, despite their endings and each method's own marks."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath

from enhtorch.errors import InputError
from enhtorch.io.images.formats import IMAGE_EXTENSIONS
from enhtorch.io.paths import Found
from enhtorch.io.tables.reading import folded

Scenes = dict[str, str]
_WORD_START = re.compile(r"(?=[_\-. (])|(?<=\d)(?=[^\W\d])")


def match_scenes(folders: Mapping[str, Sequence[Found]]) -> dict[str, Scenes]:
    """For each folder, the path of each scene that it has.

    A folder's suffix is an ending that its names have in common, such as "_fake_B". Each folder drops
    the one, or none, with which it shares the most scenes with the others.
    """
    stems = {name: [(_stem(found), found.path) for found in files] for name, files in folders.items()}
    readings = {name: {s: _without(s, files) for s in _suffixes(files)} for name, files in stems.items()}
    offered = {name: {scene for scenes in own.values() for scene in scenes} for name, own in readings.items()}
    support = Counter(scene for scenes in offered.values() for scene in scenes)
    matched = {}
    for name, own in readings.items():
        merit = {suffix: sum(support[scene] - 1 for scene in scenes) for suffix, scenes in own.items()}
        best = min(own, key=lambda suffix: (-merit[suffix], len(suffix)))
        scenes = own[best]
        used = {path for scene, paths in scenes.items() if support[scene] > 1 for path in paths}
        for scene in (scene for scene in scenes if support[scene] > 1):
            # Such as 8.png beside 8.jpg, or 8_fake_B beside 8_real_A.
            strays = (path for other in own.values() for path in other.get(scene, ()) if path not in used)
            if rival := next(iter([*scenes[scene][1:], *strays]), None):
                raise InputError(
                    f"{name}: {scenes[scene][0]} and {rival} both match the scene {scene}; keep one"
                )
        matched[name] = {scene: paths[0] for scene, paths in scenes.items()}
    return matched


def _stem(found: Found) -> str:
    """Without endings: a method may have saved 8.jpg as 8.jpg.png."""
    path = PurePosixPath(folded(found.relative.as_posix()))
    while path.suffix in IMAGE_EXTENSIONS:
        path = path.with_suffix("")
    return str(path)


def _suffixes(files: Sequence[tuple[str, str]]) -> list[str]:
    """None, and each that starts at a word and that many of the names have."""
    names = (PurePosixPath(stem).name for stem, _ in files)
    counts = Counter(name[at.start() :] for name in names for at in _WORD_START.finditer(name) if at.start())
    return [
        "",
        *(s for s, count in counts.most_common(16) if count >= max(min(2, len(files)), len(files) / 10)),
    ]


def _without(suffix: str, files: Sequence[tuple[str, str]]) -> dict[str, list[str]]:
    scenes: dict[str, list[str]] = {}
    for stem, path in files:
        scenes.setdefault(stem.removesuffix(suffix), []).append(path)
    return scenes

"""Matching the files of several folders by scene, despite their endings and each folder's own marks."""

import itertools
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from pathlib import PurePosixPath

from enhtorch.errors import InputError
from enhtorch.io.images.formats import IMAGE_EXTENSIONS
from enhtorch.io.paths import Found
from enhtorch.io.tables.reading import folded

Scenes = dict[str, str]
_Stems = list[tuple[str, str]]  # Each file's name without its ending, and its path.
_Reading = dict[str, list[str]]  # One way to read a folder: the paths of each scene.
_WORD_START = re.compile(r"(?=[_\-. (])|(?<=\d)(?=[^\W\d])")
_PREFIX_END = re.compile(r"(?<=[_\-. ])|(?<=[^\W\d])(?=\d)")
_NUMBERS = re.compile(r"[_\-. ()\d]+")
ADVICE = "say how a folder's names are built, as in --names 'FOLDER={scene}_fake_B'"


def match_scenes(
    folders: Mapping[str, Sequence[Found]], patterns: Mapping[str, str], truth: str | None = None
) -> dict[str, Scenes]:
    """Find, for each folder, the path of each scene that it has.

    A folder's names may have a prefix and a suffix in common, such as "low" and "_fake_B". Each folder
    drops those with which it shares the most scenes with the others, unless it has a pattern. Files of equal
    names are always one scene. Results such as 1400_1 and 1400_2 are two, and the `truth` 1400 serves both.
    """
    stems = {name: [(_stem(found), found.path) for found in files] for name, files in folders.items()}
    readings = {
        name: _fitting(name, patterns[name], names) if name in patterns else _readings(names)
        for name, names in stems.items()
    }
    free = {name: stems[name] for name in stems if name not in patterns}
    readings |= _keeping_equal_names(readings, free)
    support = Counter(scene for options in readings.values() for scene in set().union(*options))
    matched = {name: _best_reading(name, options, support) for name, options in readings.items()}
    _check_equal_names(matched, free)
    if truth is None:
        return matched
    explicit = {name for name, pattern in patterns.items() if "*" in pattern}
    return _with_shared_truths(matched, truth, explicit)


def _stem(found: Found) -> str:
    """Return the name without its endings, since a method may have saved 8.jpg as 8.jpg.png."""
    path = PurePosixPath(folded(found.relative.as_posix()))
    while path.suffix in IMAGE_EXTENSIONS:
        path = path.with_suffix("")
    return str(path)


def _fitting(folder: str, pattern: str, stems: _Stems) -> list[_Reading]:
    """Return the ways to read the files that fit a pattern of {scene}, * and plain text."""
    parts = [re.escape(part).replace(r"\*", "(.*)") for part in _stem(Found(pattern, ".")).split("{scene}")]
    if len(parts) != 2:
        raise InputError(f"the pattern {pattern} for {folder} must hold {{scene}} once")
    scenes: dict[str, list[tuple[str, str]]] = {}
    for stem, path in stems:
        if match := re.fullmatch(f"(.*/)?{parts[0]}(?P<scene>[^/]+?){parts[1]}", stem):
            above, *words = match.groups("")
            scene = words.pop(match.re.groupindex["scene"] - 2)
            scenes.setdefault(above + scene, []).append(("_".join(words), path))
    if not scenes:
        raise InputError(f"no name in {folder} fits {pattern}; they look like {stems[0][1]}")
    if "*" not in pattern:
        return [{scene: [path for _, path in files] for scene, files in scenes.items()}]
    # Several results of one truth are told apart by what * stands for. Where other folders have other words
    # there, their order serves, in a name that no input has.
    by_word: _Reading = {}
    by_order: _Reading = {}
    for scene, files in scenes.items():
        for number, (word, path) in enumerate(files, 1):
            by_word.setdefault(scene if len(files) == 1 else f"{scene}_{word}", []).append(path)
            by_order[scene if len(files) == 1 else f"{scene} (number {number})"] = [path]
    return [by_word, by_order]


def _readings(stems: _Stems) -> list[_Reading]:
    """Return the scenes under each likely prefix and suffix, with the shortest first."""
    names = [PurePosixPath(stem).name for stem, _ in stems]
    starts = Counter(name[: at.end()] for name in names for at in _PREFIX_END.finditer(name))
    ends = Counter(name[at.start() :] for name in names for at in _WORD_START.finditer(name) if at.start())
    least = max(min(2, len(names)), len(names) / 10)
    prefixes = [start for start, count in starts.most_common(8) if count > len(names) / 2]
    # A number that few names end with, as in 1400_1, tells scenes apart.
    suffixes = [
        end
        for end, count in ends.most_common(16)
        if count >= least and (count > len(names) / 2 or not re.match(r".\d", end))
    ]
    marks = sorted(
        ((a, b) for a in ("", *prefixes) for b in ("", *suffixes)), key=lambda pair: len("".join(pair))
    )
    return [_without(*pair, stems) for pair in marks]


def _without(prefix: str, suffix: str, stems: _Stems) -> _Reading:
    scenes: dict[str, list[str]] = {}
    for stem, path in stems:
        folder, slash, name = stem.rpartition("/")
        scenes.setdefault(
            folder + slash + (name.removeprefix(prefix).removesuffix(suffix) or name), []
        ).append(path)
    return scenes


def _scene_by_stem(reading: Mapping[str, Sequence[str]], stems: _Stems) -> set[tuple[str, str]]:
    scenes = {path: scene for scene, paths in reading.items() for path in paths}
    return {(stem, scenes[path]) for stem, path in stems if path in scenes}


def _keeping_equal_names(
    readings: dict[str, list[_Reading]], stems: dict[str, _Stems]
) -> dict[str, list[_Reading]]:
    """Drop each reading that would part a file from its namesake in another folder."""
    pairs = {
        folder: [_scene_by_stem(reading, stems[folder]) for reading in readings[folder]] for folder in stems
    }
    possible = {folder: set().union(*pairs[folder]) for folder in stems}
    names = {folder: {stem for stem, _ in stems[folder]} for folder in stems}

    def is_possible(stem: str, scene: str) -> bool:
        return all((stem, scene) in possible[folder] for folder in stems if stem in names[folder])

    return {
        folder: [
            reading
            for reading, read in zip(readings[folder], pairs[folder])
            if all(itertools.starmap(is_possible, read))
        ]
        for folder in stems
    }


def _check_equal_names(matched: dict[str, Scenes], stems: dict[str, _Stems]) -> None:
    first: dict[str, str] = {}
    for folder in stems:
        for stem, scene in _scene_by_stem(
            {scene: [path] for scene, path in matched[folder].items()}, stems[folder]
        ):
            if first.setdefault(stem, scene) != scene:
                raise InputError(f"{folder}: {stem} may be the scene {scene} or {first[stem]}; {ADVICE}")


def _best_reading(folder: str, readings: list[_Reading], support: Counter[str]) -> Scenes:
    scenes = max(readings, key=lambda reading: sum(support[scene] - 1 for scene in reading))
    used = {path for scene, paths in scenes.items() if support[scene] > 1 for path in paths}
    for scene, paths in scenes.items():
        # Such as 8.png beside 8.jpg, or 8_fake_B beside 8_real_A.
        strays = (path for other in readings for path in other.get(scene, ()) if path not in used)
        if rival := next(iter([*paths[1:], *(strays if support[scene] > 1 else ())]), None):
            raise _ambiguous(folder, paths[0], rival, scene)
    return {scene: paths[0] for scene, paths in scenes.items()}


def _ambiguous(folder: str, first: str, second: str, scene: str) -> InputError:
    return InputError(f"{folder}: {first} and {second} both match the scene {scene}; keep one, or {ADVICE}")


def _with_shared_truths(matched: dict[str, Scenes], truth: str, explicit: set[str]) -> dict[str, Scenes]:
    """In a folder that has none of the truths' own names, match a name to the truth that it starts with."""
    truths, result, owners = matched[truth], dict(matched), dict[str, str]()
    for folder, scenes in matched.items():
        if folder not in explicit and any(scene in truths for scene in scenes):
            continue
        groups: dict[str, list[str]] = {}
        for scene in scenes:
            starts = (scene[: at.start()] for at in _WORD_START.finditer(scene, scene.rfind("/") + 1))
            groups.setdefault(
                max(filter(truths.__contains__, (*starts, scene)), key=len, default=scene), []
            ).append(scene)
        result[folder] = {}
        for owner, members in groups.items():
            are_numbered = all(_NUMBERS.fullmatch(scene[len(owner) :]) for scene in members)
            if len(members) > 1 and not (are_numbered or folder in explicit):
                raise _ambiguous(folder, scenes[members[0]], scenes[members[1]], owner)
            owners |= dict.fromkeys(members if len(members) > 1 else (), owner)
            result[folder] |= {scene if len(members) > 1 else owner: scenes[scene] for scene in members}
    result[truth] = {scene: path for scene, path in truths.items() if scene not in owners.values()}
    result[truth] |= {scene: truths[owner] for scene, owner in owners.items()}
    return result

"""What filtering does to each folder and class. It knows no layout, and so notices harm to any."""

import hashlib
import posixpath
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import dataclass

from enhtorch.io.containers.archives import archive_ending


@dataclass(slots=True)
class Group:
    """The images of one folder or class.

    Attributes:
        samples: how many of them are the primary image of a sample.
        names: a checksum of their names without the endings, in any order.
        kept_names: the same checksum for the kept images.
    """

    images: int = 0
    kept: int = 0
    samples: int = 0
    names: int = 0
    kept_names: int = 0


class Changes:
    def __init__(self) -> None:
        self.folders: defaultdict[str, Group] = defaultdict(Group)
        self.classes: defaultdict[str, Group] = defaultdict(Group)

    def add(self, folder: str, name: str | None, is_kept: bool, is_primary: bool) -> None:
        """Count an image. The row of a table has no `name`."""
        group, stem = self.folders[folder], (name or "").rpartition(".")[0] or name
        mark = 0 if stem is None else int.from_bytes(hashlib.blake2s(stem.encode(), digest_size=8).digest())
        group.images, group.samples, group.names = (
            group.images + 1,
            group.samples + is_primary,
            group.names + mark,
        )
        if is_kept:
            group.kept, group.kept_names = group.kept + 1, group.kept_names + mark

    def add_classes(self, kept: Counter[str], dropped: Counter[str]) -> None:
        for name in kept | dropped:
            self.classes[name].images += kept[name] + dropped[name]
            self.classes[name].kept += kept[name]

    @property
    def are_classes(self) -> bool:
        """Say whether the folders may be classes. If each holds one sample, they are samples."""
        return any(group.samples > 1 for group in self.folders.values())

    def counts(self) -> Iterator[str]:
        """Yield a line for each folder and class, from the one that lost the greatest share."""
        groups = [item for kind in (self.folders, self.classes) if len(kind) > 1 for item in kind.items()]
        for name, group in sorted(groups, key=lambda item: (item[1].kept / item[1].images, item[0])):
            yield f"{name}: kept {group.kept}, dropped {group.images - group.kept}"

    def emptied(self) -> list[str]:
        return sorted(name for kind in (self.folders, self.classes) for name in kind if not kind[name].kept)

    def parted(self) -> Iterator[str]:
        """Name the folders that had the same names and no longer do, if their paths differ in one part."""
        alike, siblings = defaultdict(list), defaultdict(list)
        for folder, group in self.folders.items():
            alike[group.names].append(folder)
        for names, folders in alike.items():
            for folder in sorted(folders) if names and len(folders) > 1 else ():
                parts = folder.replace("::", "/").split("/")
                for place in range(len(parts)):
                    siblings[names, place, *parts[:place], *parts[place + 1 :]].append(folder)
        for folders in siblings.values() if self.are_classes else ():
            if len({self.folders[folder].kept_names for folder in folders}) > 1:
                yield " and ".join(folders)

    def class_names(self) -> list[str]:
        """Return the labels that the folders imply, as `datasets` takes them: each one's own name."""
        folders = (folder for folder, group in self.folders.items() if group.samples and group.names)
        names = {
            posixpath.basename(folder.rpartition("::")[2]) for folder in folders if not archive_ending(folder)
        }
        return sorted(names) if self.are_classes and len(names) > 1 else []

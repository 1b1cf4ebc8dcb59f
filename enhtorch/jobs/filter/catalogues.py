"""Files that describe many samples: Hugging Face's metadata, COCO's annotations, and lists of paths.

Each is read as records, and can be written again with only some of them.
"""

import csv
import io
import itertools
import json
import posixpath
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from typing import IO, Any, NamedTuple

from enhtorch.errors import FileError
from enhtorch.io.containers.base import naming_damage
from enhtorch.io.containers.conventions import is_about_the_whole, is_metadata
from enhtorch.io.images.formats import IMAGE_EXTENSIONS
from enhtorch.io.tables.reading import DELIMITERS, column_key
from enhtorch.io.text import decode_marked
from enhtorch.jobs.filter.row_groups import writing_rows

_ENDINGS = "|".join(map(re.escape, sorted(IMAGE_EXTENSIONS)))
_LISTED = re.compile(rf'"?(.*?({_ENDINGS}))"?(?=[\s,;]|$)', re.IGNORECASE)
_FILE_COLUMN = re.compile(r"([^,;|]*_)?file_names?")
MAIN_COLUMNS = ("file_name", "image_file_name")
# A CSV file's header is looked for among this many lines.
_TITLE_LINES = 100
# A cell may hold a whole document, and the csv module stops at 128 kB unless it is told otherwise.
_LONGEST_CELL = 2**30
# A Parquet table is read this many rows at a time.
_ROWS = 1024
_COCO_KEY = b'"file_name"'
# A JSON file is searched in pieces of this many bytes.
_PIECE = 2**20
# The usual names of the one folder of images that an annotation file describes.
_IMAGE_FOLDERS = ("", "images", "data", "JPEGImages", "imgs", "img")


class Untyped(str):
    """A cell of a CSV file, which may stand for a number."""


class Record(NamedTuple):
    """A row. `files` are the names in it, and `original` is the row as its file stores it."""

    files: list[str]
    cells: dict[str, Any]
    original: Any


class Catalogue:
    """A metadata table as text. `name` is where it lies among the images, and `shown` is for messages."""

    def __init__(self, name: str, shown: str, file: IO[bytes]) -> None:
        self.name, self.shown, self.file = name, shown, file
        self.types: dict[str, Any] = {}
        self._header = b""

    def folders(self) -> list[str]:
        """Return the folders that the records' names may start from, the likeliest first."""
        return [posixpath.dirname(self.name)]

    def records(self) -> Iterator[Record]:
        lines = self._lines()
        return self._of_csv(lines) if self.name.lower().endswith(".csv") else self._of_json_lines(lines)

    def _lines(self) -> Iterator[bytes]:
        self.file.seek(0)
        start, lines = self.file.read(4), self.file
        self.file.seek(0)
        if b"\0" in start or start.startswith((b"\xff\xfe", b"\xfe\xff")):
            lines = io.BytesIO((decode_marked(self.shown, self.file.read()) or "").encode())
        return (part for line in lines for part in line.splitlines(keepends=True))

    def write(self, output: IO[bytes], is_kept: Callable[[Record], bool]) -> None:
        """Write the kept records byte for byte."""
        records = self.records()
        output.write(self._header)
        output.writelines(record.original for record in records if is_kept(record))

    def _of_csv(self, lines: Iterator[bytes]) -> Iterator[Record]:
        """Read a CSV file's records. The header is the first line with a column of files."""
        start = list(itertools.islice(lines, _TITLE_LINES))
        csv.field_size_limit(_LONGEST_CELL)
        for (place, line), delimiter in itertools.product(enumerate(start, 1), DELIMITERS):
            form = {"delimiter": delimiter, "skipinitialspace": f"{delimiter} " in _text(line)}
            header = [title.strip() for title in next(csv.reader([_text(line)], **form), [])]  # type: ignore[arg-type]
            if any(map(_names_files, header)):
                self._header = b"".join(start[:place])
                return self._csv_rows(itertools.chain(start[place:], lines), header, form)
        return iter(())

    def _csv_rows(self, lines: Iterator[bytes], header: list[str], form: Any) -> Iterator[Record]:
        taken: list[bytes] = []

        def taking() -> Iterator[str]:
            for line in lines:
                taken.append(line)
                yield _text(line)

        reader = csv.reader(taking(), strict=True, **form)
        try:
            for row in reader:
                if any(cell.strip(" \x1a") for cell in row):
                    cells = _by_title(header, row)
                    yield Record(list(_files_in(cells)), cells, b"".join(taken))
                taken.clear()
        except csv.Error as error:
            line = reader.line_num + self._header.count(b"\n") - len(taken) + 1
            raise FileError(self.shown, f"line {line}: {error}; a quote may be left open") from error

    def _of_json_lines(self, lines: Iterable[bytes]) -> Iterator[Record]:
        for number, line in enumerate(lines, 1):
            if not (text := _text(line).strip(" \t\r\n\x1a")):
                continue
            try:
                if not isinstance(cells := json.loads(text), dict):
                    raise ValueError("it holds no object")
            except (ValueError, RecursionError) as error:
                raise FileError(self.shown, f"is not JSON Lines: line {number}: {error}") from error
            yield Record(list(_files_in(cells)), cells, line)


class _ParquetCatalogue(Catalogue):
    def records(self) -> Iterator[Record]:
        with naming_damage(self.shown):
            for batch in self._table().iter_batches(_ROWS, use_threads=False):
                for row, cells in enumerate(batch.to_pylist()):
                    yield Record(list(_files_in(cells)), cells, batch.slice(row, 1))

    def write(self, output: IO[bytes], is_kept: Callable[[Record], bool]) -> None:
        with writing_rows(output, self._table().schema_arrow) as add:
            for record in filter(is_kept, self.records()):
                add(record.original)

    def _table(self) -> Any:
        from pyarrow import parquet

        with naming_damage(self.shown):
            table = parquet.ParquetFile(self.file)
        self.types = {field.name: field.type for field in table.schema_arrow}
        return table


class _Coco(Catalogue):
    def __init__(self, name: str, shown: str, file: IO[bytes], document: dict[str, Any]) -> None:
        super().__init__(name, shown, file)
        self._document = document

    def folders(self) -> list[str]:
        """Guess the folders, which COCO does not state. instances_val2017.json goes with val2017."""
        here, stem = posixpath.split(posixpath.splitext(self.name)[0])
        words = re.split("[_.-]", stem)
        splits = [stem, *("_".join(words[i:]) for i in range(1, len(words))), *words]
        inner = [*(posixpath.join(top, split) for split in splits for top in _IMAGE_FOLDERS), *_IMAGE_FOLDERS]
        return [posixpath.join(base, folder) for base in (here, posixpath.dirname(here)) for folder in inner]

    def records(self) -> Iterator[Record]:
        by_image = defaultdict(list)
        for annotation in self._document.get("annotations") or ():
            by_image[str(annotation.get("image_id"))].append(annotation)
        column = posixpath.basename(self.name)
        for image in self._document["images"]:
            cell = json.dumps({"image": image, "annotations": by_image[str(image.get("id"))]})
            yield Record([image["file_name"]], {column: cell}, image)

    def write(self, output: IO[bytes], is_kept: Callable[[Record], bool]) -> None:
        document = {**self._document, "images": [one.original for one in self.records() if is_kept(one)]}
        gone = {str(image.get("id")) for image in self._document["images"]}
        gone -= {str(image.get("id")) for image in document["images"]}
        if annotations := document.get("annotations"):
            document["annotations"] = [one for one in annotations if str(one.get("image_id")) not in gone]
        output.write(json.dumps(document).encode())


class _List(Catalogue):
    """A list whose lines start with an image's path, as YOLO's train.txt. A label may follow each path."""

    def folders(self) -> list[str]:
        here, stem = posixpath.split(posixpath.splitext(self.name)[0])
        inner = [*_IMAGE_FOLDERS, *(posixpath.join(top, stem) for top in _IMAGE_FOLDERS)]
        return [posixpath.join(base, folder) for base in (here, posixpath.dirname(here)) for folder in inner]

    def records(self) -> Iterator[Record]:
        for line in self._lines():
            if text := _text(line).strip(" \t\r\n\x1a"):
                path = _LISTED.match(text)
                rest = (
                    {posixpath.basename(self.name): Untyped(text[path.end() :].strip(" \t,;"))}
                    if path
                    else {}
                )
                yield Record([path[1]] if path else [], rest, line)


def is_list(name: str) -> bool:
    return name.lower().endswith((".txt", ".lst", ".list")) and not is_about_the_whole(name)


def may_be_catalogue(name: str) -> bool:
    return is_metadata(name) or is_list(name) or name.lower().endswith(".json")


def open_catalogue(name: str, shown: str, file: IO[bytes]) -> Catalogue | None:
    """Return the catalogue in a file that can seek, or None if it is some other JSON."""
    if is_metadata(name):
        return (_ParquetCatalogue if name.lower().endswith(".parquet") else Catalogue)(name, shown, file)
    if is_list(name):
        return None if b"\0" * 4 in file.read(_PIECE) else _List(name, shown, file)
    if not _mentions_files(file):
        return None
    try:
        document = json.load(file)
        is_coco = all(isinstance(image["file_name"], str) for image in document["images"])
        is_coco &= all(isinstance(one, dict) for one in document.get("annotations") or ())
    except (ValueError, TypeError, KeyError, RecursionError):
        return None
    return _Coco(name, shown, file, document) if is_coco else None


def _mentions_files(file: IO[bytes]) -> bool:
    """Say whether the file has COCO's key. It is read in pieces, so other large JSON is never loaded."""
    window = b""
    while _COCO_KEY not in window and (piece := file.read(_PIECE)):
        window = window[-len(_COCO_KEY) :] + piece
    file.seek(0)
    return _COCO_KEY in window


def _text(line: bytes) -> str:
    return line.decode("utf-8-sig", "surrogateescape")


def _by_title(header: list[str], row: list[str]) -> dict[str, Any]:
    """Return the cells by title. One with no title, or a repeated one, is named by its column's number."""
    cells: dict[str, Any] = {}
    for number, (title, cell) in enumerate(itertools.zip_longest(header, row, fillvalue=""), 1):
        if title or cell:
            cells[title if title and title not in cells else f"column {number}"] = Untyped(cell)
    return cells


def _names_files(column: str) -> bool:
    return "\t" not in column and _FILE_COLUMN.fullmatch(column_key(column)) is not None


def _files_in(value: Any, are_files: bool = False) -> Iterator[str]:
    """Yield the names under file_name, file_names and *_file_name(s) at any depth, the primary one first."""
    if isinstance(value, dict):
        for column in sorted(value, key=lambda column: column_key(column) not in MAIN_COLUMNS):
            yield from _files_in(value[column], _names_files(column))
    elif isinstance(value, list):
        for item in value:
            yield from _files_in(item, are_files)
    elif are_files and isinstance(value, str) and value:
        yield value

"""The names that Hugging Face's ClassLabel gives to the numbers in a Parquet file's columns."""

import json
from collections.abc import Iterator
from typing import Any


def classes_of(schema: Any) -> dict[str, list[str]]:
    """Return the names by column. A field of a struct is COLUMN.FIELD."""

    def names_in(feature: Any, place: str) -> Iterator[tuple[str, list[str]]]:
        if isinstance(feature, dict) and feature.get("_type") == "ClassLabel":
            yield place, list(map(str, feature["names"]))
        elif isinstance(feature, dict | list):
            for name, inner in feature.items() if isinstance(feature, dict) else enumerate(feature):
                is_item = name == 0 or (name == "feature" and "_type" in feature)
                yield from names_in(inner, place if is_item else f"{place}.{name}".removeprefix("."))

    try:
        return dict(names_in(json.loads(schema.metadata[b"huggingface"])["info"]["features"], ""))
    except (TypeError, KeyError, ValueError):
        return {}


def class_names(row: Any, classes: dict[str, list[str]]) -> dict[str, Any]:
    """Return a row's class in each of these columns, by name. A cell may hold a list of classes."""

    def named(cell: Any, fields: list[str], names: list[str]) -> Any:
        if isinstance(cell, list):
            return [named(item, fields, names) for item in cell]
        if isinstance(cell, dict) and fields:
            return named(cell.get(fields[0]), fields[1:], names)
        return names[cell] if isinstance(cell, int) and 0 <= cell < len(names) else None

    paths = {place: [place] if place in row.schema.names else place.split(".") for place in classes}
    return {
        place: named(row[path[0]][0].as_py(), path[1:], classes[place])
        for place, path in paths.items()
        if path[0] in row.schema.names
    }

"""The parts of a file that are copied without being understood, and the names that warnings give them."""

from typing import Literal, NamedTuple

GAIN_MAP = "the HDR gain map"
DEPTH_MAP = "the depth map"
VIDEO = "the video of a motion photo"
MORE_XMP = "extended XMP"
CREDENTIALS = "the content credentials, which sign the old pixels"
PREVIEW = "a preview of the old pixels"


class Part(NamedTuple):
    """Bytes that go into an output of the same `format`, and otherwise into a warning by their `name`.

    Attributes:
        place: before the pixels, after them, or after the file's end as an indexed picture or as other bytes.
        holds_while: what must stay as it is for this part to be true: nothing, where things lie in the
            stored pixels, or their tones too.
    """

    name: str
    format: str
    content: bytes
    place: Literal["before", "after", "picture", "trailer"] = "before"
    holds_while: Literal["always", "layout", "tones"] = "always"


def joined(parts: list[Part], *places: str) -> bytes:
    return b"".join(part.content for part in parts if part.place in places)


def name_trailer(trailer: bytes) -> list[str]:
    """Name the bytes after a file's end, unless they are only padding."""
    return [f"{len(trailer):,} bytes after the picture's end"] if trailer.strip(b"\0\xff\r\n ") else []

"""Streaming the values of a large column of bytes out of its Parquet pages.

pyarrow unpacks a page whole and holds about four at once, and by default it writes 1,024 values to
a page. For photos that is gigabytes. This reader holds one value. It knows only the plain and the
dictionary encoding of a column without lists, and raises an error at anything else. pyarrow then
reads the rest.
"""

import io
import itertools
import tempfile
from collections.abc import Iterator
from typing import IO, Any

# A column of a row group that is smaller than this is left to pyarrow.
LARGE_CHUNK = 2**24
_CODECS = ("UNCOMPRESSED", "SNAPPY", "GZIP", "ZSTD", "BROTLI")
_ENCODINGS = {"PLAIN", "PLAIN_DICTIONARY", "RLE_DICTIONARY", "RLE"}
# Python unpacks Snappy quickly only where there is little to unpack, as in JPEG or PNG files.
_BARELY_PACKED = 0.8
# Nearly all Snappy compressors refer back no further than this many bytes.
_WINDOW = 2**16
# These numbers are those of parquet.thrift: the kinds of pages, and the encodings.
_DATA_PAGE = 0
_DICTIONARY_PAGE = 2
_DATA_PAGE_V2 = 3
_PLAIN = 0
_BY_DICTIONARY = (2, 8)
_RUNS = 3


def can_stream(chunk: Any, leaf: Any) -> bool:
    """Say whether `values` suits this column chunk, given pyarrow's metadata and its leaf of the schema."""
    is_slow = chunk.compression == "SNAPPY" and (
        chunk.total_compressed_size < _BARELY_PACKED * chunk.total_uncompressed_size
    )
    return (
        chunk.total_uncompressed_size >= LARGE_CHUNK
        and (leaf.physical_type, leaf.max_repetition_level) == ("BYTE_ARRAY", 0)
        and chunk.compression in _CODECS
        and _ENCODINGS.issuperset(chunk.encodings)
        and not is_slow
    )


def values(file: IO[bytes], chunk: Any, leaf: Any) -> Iterator[bytes | None]:
    """Yield each row's bytes, or None for a null. The dictionary, if there is one, waits on the disk."""
    position = min(filter(None, (chunk.dictionary_page_offset, chunk.data_page_offset)))
    left, present, starts = chunk.num_values, leaf.max_definition_level, [0]

    def looked_up(index: int) -> bytes:
        dictionary.seek(starts[index])
        return dictionary.read(starts[index + 1] - starts[index])

    with tempfile.TemporaryFile() as dictionary:
        while left > 0:
            file.seek(position)
            header = _thrift_struct(file)
            kind, size = header[1], header[3]
            position, body = file.tell() + size, _reader(_pieces(file, size))
            if kind == _DICTIONARY_PAGE:
                body = _unpacked(body, chunk.compression)
                starts += itertools.accumulate(dictionary.write(_sized(body)) for _ in range(header[7][1]))
                continue
            if kind == _DATA_PAGE:
                count, encoding, body = header[5][1], header[5][2], _unpacked(body, chunk.compression)
                levels = _sized(body) if present else b""
            elif kind == _DATA_PAGE_V2:
                count, encoding, levels = header[8][1], header[8][4], _exactly(body, header[8][5])
                body = _unpacked(body, chunk.compression) if header[8].get(7, True) else body
            else:
                raise ValueError("a page is of an unknown kind")
            if encoding not in (_PLAIN, *_BY_DICTIONARY) or (kind == _DATA_PAGE and header[5][3] != _RUNS):
                raise ValueError("a page has an unknown encoding")
            found = _plain(body) if encoding == _PLAIN else map(looked_up, _indices(body))
            for level in itertools.islice(_runs(io.BytesIO(levels), present.bit_length()), count):
                yield next(found) if level == present else None
            left -= count


def _exactly(file: IO[bytes], count: int) -> bytes:
    if len(content := file.read(count)) < count:
        raise EOFError("a page ends too early")
    return content


def _number(file: IO[bytes], size: int) -> int:
    return int.from_bytes(_exactly(file, size), "little")


def _varint(file: IO[bytes]) -> int:
    value = shift = 0
    while (byte := _number(file, 1)) >= 128:
        value, shift = value | (byte & 127) << shift, shift + 7
    return value | byte << shift


def _sized(file: IO[bytes]) -> bytes:
    return _exactly(file, _number(file, 4))


def _plain(file: IO[bytes]) -> Iterator[bytes]:
    while True:
        yield _sized(file)


def _indices(file: IO[bytes]) -> Iterator[int]:
    yield from _runs(file, _number(file, 1))


def _runs(file: IO[bytes], bits: int) -> Iterator[int]:
    """Yield numbers from Parquet's hybrid of repeated and bit-packed runs."""
    while bits:
        length, is_packed = divmod(_varint(file), 2)
        if not is_packed:
            yield from itertools.repeat(_number(file, (bits + 7) // 8), length)
        for _ in range(length * is_packed):
            eight = _number(file, bits)
            yield from (eight >> place * bits & (1 << bits) - 1 for place in range(8))
    yield from itertools.repeat(0)


def _thrift_struct(file: IO[bytes]) -> dict[int, Any]:
    """Read a page's header in Thrift's compact protocol, as its fields by their numbers."""
    fields: dict[int, Any] = {}
    field = 0
    while byte := _number(file, 1):
        step, kind = divmod(byte, 16)
        field = field + step if step else _varint(file) // 2
        if kind in (1, 2):
            fields[field] = kind == 1
        elif kind in (4, 5, 6):
            fields[field] = _varint(file) // 2  # None of the integers that are used can be negative.
        elif kind in (8, 12):
            fields[field] = _exactly(file, _varint(file)) if kind == 8 else _thrift_struct(file)
        else:
            raise ValueError("a page's header is unreadable")
    return fields


def _pieces(file: IO[bytes], size: int) -> Iterator[bytes]:
    for start in range(0, size, _WINDOW):
        yield _exactly(file, min(_WINDOW, size - start))


def _unpacked(file: IO[bytes], codec: str) -> IO[bytes]:
    import pyarrow

    if codec == "SNAPPY":
        return _reader(_from_snappy(file))
    return file if codec == "UNCOMPRESSED" else pyarrow.CompressedInputStream(file, codec.lower())


def _from_snappy(file: IO[bytes]) -> Iterator[bytes]:
    """Yield a Snappy block piece by piece. Each piece is literal, or a copy of earlier bytes."""
    left, recent = _varint(file), bytearray()
    while left > 0:
        length, kind = divmod(_number(file, 1), 4)
        if kind == 0:
            piece = _exactly(file, 1 + (length if length < 60 else _number(file, length - 59)))
        else:
            if kind == 1:
                length, distance = length % 8 + 4, length // 8 * 256 + _number(file, 1)
            else:
                length, distance = length + 1, _number(file, 2 * (kind - 1))
            if not 0 < distance <= len(recent):
                raise ValueError("a page refers to bytes that are no longer held")
            start = len(recent) - distance
            piece = bytes(recent[start : start + length] * (length // distance + 1))[:length]
        recent += piece
        del recent[:-_WINDOW]
        left -= len(piece)
        yield piece


class _Joined(io.RawIOBase):
    def __init__(self, pieces: Iterator[bytes]) -> None:
        self._pieces, self._rest = pieces, memoryview(b"")

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: Any) -> int:
        self._rest = self._rest or memoryview(next(self._pieces, b""))
        count = min(len(buffer), len(self._rest))
        buffer[:count], self._rest = self._rest[:count], self._rest[count:]
        return count


def _reader(pieces: Iterator[bytes]) -> IO[bytes]:
    return io.BufferedReader(_Joined(pieces))

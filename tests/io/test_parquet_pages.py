"""Our reader of large pages, against what pyarrow wrote."""

import random
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest

from enhtorch.errors import FileError
from enhtorch.io.containers import parquet_pages
from enhtorch.io.containers.parquet import Parquet

ITER_BATCHES = pyarrow.parquet.ParquetFile.iter_batches
RANDOM = random.Random(0)
DISTINCT = [
    RANDOM.randbytes(RANDOM.choice([3, 70, 300, 70_000])) + b"ab" * RANDOM.randrange(99) for _ in range(40)
]
CELLS = [None] * 20 + [RANDOM.choice([*DISTINCT, None]) for _ in range(150)] + DISTINCT[:1] * 30


@pytest.fixture(autouse=True)
def streams_everything(monkeypatch):
    monkeypatch.setattr(parquet_pages, "LARGE_CHUNK", 0)
    monkeypatch.setattr(parquet_pages, "_BARELY_PACKED", 0)
    monkeypatch.delattr(pyarrow.parquet.ParquetFile, "iter_batches")


def read():
    return [
        member.open().read() if member.size else None for member in Parquet("a.parquet", column="x").members()
    ]


@pytest.mark.parametrize("compression", ["none", "snappy", "gzip", "zstd", "brotli"])
@pytest.mark.parametrize("data_page_version", ["1.0", "2.0"])
@pytest.mark.parametrize("dictionary", [0, 200_000, 2**30])
def test_every_value_is_as_written(compression, data_page_version, dictionary):
    options = {"compression": compression, "data_page_version": data_page_version, "write_batch_size": 16}
    options |= {"use_dictionary": bool(dictionary), "dictionary_pagesize_limit": dictionary or None}
    options |= {"compression_level": 1} if compression == "brotli" else {}
    structs = [
        {"path": "p", "bytes": cell} if cell or place % 2 else None for place, cell in enumerate(CELLS)
    ]
    required = pyarrow.schema([pyarrow.field("x", "binary", nullable=False)])
    for table, cells in (
        (pyarrow.table({"n": range(len(CELLS)), "x": CELLS}), CELLS),
        (pyarrow.table({"x": structs}), CELLS),
        (pyarrow.table({"x": DISTINCT}, required), DISTINCT),
    ):
        pyarrow.parquet.write_table(table, "a.parquet", 120, data_page_size=100_000, **options)
        assert read() == cells


def test_a_damaged_page_is_named():
    pyarrow.parquet.write_table(pyarrow.table({"x": DISTINCT}), "a.parquet")
    content = Path("a.parquet").read_bytes()
    Path("a.parquet").write_bytes(content[:4] + b"\xff" * 40 + content[44:])
    with pytest.raises(FileError, match=r"a\.parquet: is damaged"):
        read()


def test_pyarrow_reads_on_from_where_our_reader_meets_what_it_does_not_know(monkeypatch):
    """With a short window, Snappy's copies reach further back than our reader holds."""
    cells = [bytes([number]) * 3 + bytes(range(256)) * (1 + number // 5) for number in range(9)]
    pyarrow.parquet.write_table(pyarrow.table({"image": cells}), "a.parquet", use_dictionary=False)
    monkeypatch.setattr(pyarrow.parquet.ParquetFile, "iter_batches", ITER_BATCHES, raising=False)
    monkeypatch.setattr(parquet_pages, "_WINDOW", 16)
    ours, values = [], parquet_pages.values
    monkeypatch.setattr(
        parquet_pages, "values", lambda *call: (ours.append(one) or one for one in values(*call))
    )
    assert [member.open().read() for member in Parquet("a.parquet", column="image").members()] == cells
    assert 0 < len(ours) < len(cells)

"""Tables of ratings, as spreadsheets save them."""

import io
from pathlib import Path

import openpyxl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import damaged

from enhtorch import InputError
from enhtorch.io.tables.ratings import read_ratings

NAMES, SCORES = ["sub/café.png", "sub/b.png"], [3.5, 1.25]
CLEAN = "image,mos\nsub/café.png,3.5\nsub/b.png,1.25\n"


def workbook():
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in (["Our study"], [], ["Image", "MOS"], *zip(NAMES, SCORES)):
        book.active.append(row)
    book.save(file)
    return file.getvalue()


SPELLINGS = {
    **{name: CLEAN.encode(name) for name in ("utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp850")},
    "semicolons and decimal commas": CLEAN.replace(",", ";").replace("3.", "3,").replace("1.", "1,").encode(),
    "quoted decimal commas": CLEAN.replace("3.5", '"3,5"').replace("1.25", '"1,25"').encode(),
    "tabs": CLEAN.replace(",", "\t").replace("\n", "\r\n").encode(),
    "loose header": CLEAN.replace("image,mos", " Image , MOS ,").encode(),
    "title and empty rows": ("MOS of our study\n\n" + CLEAN.replace("\n", "\n,\n\n")).encode(),
    "backslashes and other case": CLEAN.replace("sub/", "SUB\\").encode(),
    "xlsx": workbook(),
}


@pytest.fixture(autouse=True)
def images(own_folder):
    Path("sub").mkdir()
    for name in NAMES:
        Path(name).touch()


def read(content):
    Path("table").write_bytes(content)
    return read_ratings("table")


@pytest.mark.filterwarnings("ignore:.*is not UTF-8")
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_every_spelling_gives_the_same_table(spelling):
    ratings = read(SPELLINGS[spelling])
    assert (ratings.files(), ratings.mos.tolist()) == (NAMES, SCORES)


def test_a_code_page_is_told_by_the_files_and_is_named():
    Path("ночь.png").touch()
    with pytest.warns(UserWarning, match="read as cp1251"):
        assert read("image,mos\nночь.png,1\n".encode("cp1251")).files() == ["ночь.png"]


def test_dmos_is_turned_round():
    assert read(CLEAN.replace("mos", "dmos").encode()).mos.tolist() == [-3.5, -1.25]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("image,score\na,1\n", "no header row with a column mos or dmos"),
        ("image,mos\n", "no rows"),
        ("image,mos\na,1\n\nb,\n", "line 4: mos is empty"),
        ("image,mos\na,1\nb,NaN\n", "line 3: mos must be a plain, finite number"),
        ("image,mos\na,3,5\n", "line 2: has 3 cells under a header of 2"),
        ('image,mos\na,"1,250"\n', "may mark decimals or thousands"),
        ("image,mos,MOS\na,1,2\n", "more than one column 'mos'"),
        ("image,mos,dmos\na,1,2\n", "both mos and dmos"),
        ("image,mos\nsub/b.png,1\ngone.png,2\n", "line 3: the image gone.png is not in"),
    ],
)
def test_doubtful_tables_get_the_cause(text, cause):
    with pytest.raises(InputError, match=cause):
        read(text.encode()).files()


@pytest.mark.filterwarnings("ignore")
@given(st.sampled_from(list(SPELLINGS.values())).flatmap(damaged))
def test_damaged_bytes_give_a_table_or_a_clear_error(content):
    try:
        ratings = read(content)
        assert len(ratings.files()) == len(ratings.scenes) == len(ratings)
    except InputError as error:
        assert str(error).startswith("table: ")


def test_a_tid_folder_is_read_as_distributed():
    for name in (
        "distorted_images/I01_16_1.BMP",
        "distorted_images/i01_17_2.bmp",
        "reference_images/i01.bmp",
    ):
        Path("tid", name).parent.mkdir(parents=True, exist_ok=True)
        Path("tid", name).touch()
    Path("tid/mos_with_names.txt").write_bytes(b"5.51429 i01_16_1.bmp\r\n4.2 I01_17_2.bmp\r\n")
    ratings = read_ratings("tid")
    assert [Path(path).name for path in ratings.files()] == ["I01_16_1.BMP", "i01_17_2.bmp"]
    assert set(ratings.files("reference")) == {"tid/reference_images/i01.bmp"}
    assert (ratings.mos.tolist(), list(ratings.distortions)) == ([5.51429, 4.2], ["16", "17"])

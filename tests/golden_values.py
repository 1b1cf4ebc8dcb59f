"""The tables of values from published implementations, and the images that their rows name."""

import pytest
from support import TESTS, byte, photo, read_rows

VARIANTS = {
    "orig": lambda x: x,
    "plus40": lambda x: byte(x + 40.0),
    "minus40": lambda x: byte(x - 40.0),
    "gamma2": lambda x: byte(255 * (x.double() / 255) ** 2),
    "crop": lambda x: x[..., :203, :301],
    "crop2": lambda x: x[..., :397, :451],
    "tile": lambda x: x.repeat(1, 1, 3, 3)[..., :701, :803],
    "gray": lambda x: x[:, [1, 1, 1]],
    "patch": lambda x: x[..., 200:264, 300:396],
}


def golden(name):
    rows = read_rows(TESTS / "golden" / f"{name}.csv")
    return pytest.mark.parametrize("row", rows, ids=[f"{row['image']}-{row['variant']}" for row in rows])


def image_of(row, device="cpu"):
    image = photo(row["image"])
    for step in row["variant"].split("_vs_")[-1].split("_"):
        image = VARIANTS[step](image)
    return image.to(device)


def close_to(row, *columns, within):
    return pytest.approx([float(row[column]) for column in columns], rel=within, abs=within)

"""Small images with their scores, and archives of them."""

import io
import tarfile
import zipfile

import torch
from support import (
    picture,
    small_batch,
)

import enhtorch

IMAGES = torch.cat([small_batch() // 2, small_batch()])
SCORES = enhtorch.BIQME()(IMAGES)


def png(image):
    file = io.BytesIO()
    picture(image[None]).save(file, "PNG")
    return file.getvalue()


SHARD = [
    (f"{i:03}.{end}", part)
    for i, x in enumerate(IMAGES)
    for end, part in (("png", png(x)), ("txt", b"a cat"))
]


def pack(path, members=SHARD):
    if path.endswith(".zip"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, content in members:
                archive.writestr(name, content)
        return path
    with tarfile.open(path, f"w:{path.partition('.tar')[2][1:]}") as archive:
        for name, content in members:
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            archive.addfile(entry, io.BytesIO(content))
    return path

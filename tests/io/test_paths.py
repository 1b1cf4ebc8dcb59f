"""Finding files, in folders and in lists."""

import os
from pathlib import Path

from support import command, rows_of, save, small

from enhtorch.io.paths import find_images

IMAGE = small()


def test_images_that_are_not_read_are_counted_by_ending(photos):
    for name in ("a.jxl", "b.JXL", "c.cr2", "notes.txt"):
        Path("photos", name).touch()
    assert "skipped 4 hidden or other files, not reading 2 .jxl, 1 .cr2" in command("score", "photos").stderr


def test_folders_whose_inode_is_0_are_all_walked(monkeypatch):
    paths, stat = [save(f"top/{name}/x.png", IMAGE) for name in ("a", "b", "b/y")], Path.stat
    monkeypatch.setattr(
        Path,
        "stat",
        lambda path, **options: os.stat_result((stat(path, **options)[0], 0, *stat(path, **options)[2:])),
    )
    assert [found.path for found in find_images(["top"]).files] == paths


def test_a_list_of_files_in_cp1252():
    save("café.png", IMAGE)
    Path("list.txt").write_bytes("café.png\r\n".encode("cp1252"))
    assert rows_of(command("score", "--files-from", "list.txt").stdout)[0]["path"] == "café.png"

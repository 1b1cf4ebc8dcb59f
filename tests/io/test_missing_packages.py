"""A package that only one format needs stops no other, and its absence is never called damage."""

import sys
from pathlib import Path

import pytest
from support import finish, refusal, start

import enhtorch


def test_the_commands_run_without_any_formats_package(photos):
    absent = ("backports", "imagecodecs", "tifffile", "pyarrow", "openpyxl", "kornia", "jsonargparse")
    program = f"""
import sys
sys.modules.update(dict.fromkeys({absent}))
import enhtorch.cli, enhtorch.gpu_check.running, enhtorch.training.modules
for call in ("score photos --output a.csv", "filter a.csv --best 0.5 --output a.tar", "score a.tar"):
    try:
        enhtorch.cli.main(call.split())
    except SystemExit as end:
        assert not end.code
"""
    assert finish(start("-c", program))[0].count("a.tar::") == 2


def test_an_image_names_the_package_that_it_lacks(photos, monkeypatch):
    enhtorch.write_image("photo.tif", photos["photos/coffee.png"][0])
    monkeypatch.setitem(sys.modules, "tifffile", None)
    with pytest.raises(enhtorch.InputError, match=r"photo\.tif: this format needs the package tifffile"):
        enhtorch.read_image("photo.tif")


def test_an_archive_names_the_package_that_it_lacks(monkeypatch):
    Path("shard.tar.zst").write_bytes(b"\x28\xb5\x2f\xfd" + bytes(99))
    for name in ("backports", "compression"):
        monkeypatch.setitem(sys.modules, name, None)
    assert "needs the package backports.zstd" in refusal("score", "shard.tar.zst")

"""Getting a pretrained model's file."""

import hashlib
from pathlib import Path

import pytest

from enhtorch import InputError
from enhtorch.features import dinov2
from enhtorch.io import hub

MODEL = dinov2.MODEL._replace(sha256=hashlib.sha256(b"right").hexdigest())


@pytest.fixture
def serving(monkeypatch):
    """Stand in for the hub's client, whose cache holds a link to a damaged file."""

    def serve(content):
        def download(*_, force_download, **__):
            if force_download:
                Path("blob").write_bytes(content)
            return "link"

        monkeypatch.setattr("huggingface_hub.hf_hub_download", download)

    Path("blob").write_bytes(b"damaged")
    Path("link").symlink_to("blob")
    return serve


def test_a_damaged_copy_in_the_cache_is_downloaded_again(serving):
    serving(b"right")
    assert hub.locate(MODEL, None).read_bytes() == b"right"


def test_a_damaged_download_is_named_by_its_real_file(serving):
    serving(b"wrong")
    with pytest.raises(InputError, match="blob"):
        hub.locate(MODEL, None)

"""`score` and `filter` on URLs, against servers on loopback."""

import base64
import contextlib
import http.server
import re
import tarfile
import threading
from collections import Counter
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest
from sample_archives import IMAGES, SCORES, SHARD, pack, png
from support import command, read_rows, refusal

import enhtorch
from enhtorch.io import remote, urls


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, (name, _, query) = self.server, self.path[1:].partition("?")
        server.requests[name] += 1
        if server.secret not in (None, (query, self.headers["Authorization"])) or not Path(name).is_file():
            self.send_error(403 if Path(name).is_file() else 404)
            return
        content = Path(name).read_bytes()
        start = int(re.search(r"\d+", self.headers["Range"])[0]) if server.has_ranges else 0
        self.send_response(206 if server.has_ranges else 200)
        self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        self.send_header("Content-Length", len(content) - start)
        self.end_headers()
        server.drops -= 1
        with contextlib.suppress(ConnectionError):
            self.wfile.write(content[start : len(content) // 2 if server.drops >= 0 else None])

    def log_message(self, *_):
        pass


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setattr(remote, "PAUSES", (0, 0))
    monkeypatch.setattr(urls, "_full_urls", {})
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.drops, server.has_ranges, server.secret = Counter(), 0, False, None
        server.url = f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield server
        server.shutdown()


def names_in(path):
    with tarfile.open(path) as tar:
        return tar.getnames()


def scores(table="t.csv"):
    return [float(row["score"]) for row in read_rows(table)]


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("a{08..10}.tar", "a08.tar a09.tar a10.tar"),
        ("{9..10}{x,y}", "9x 9y 10x 10y"),
        ("{0..1}/{a}", "0/{a} 1/{a}"),
    ],
)
def test_patterns_expand_as_in_a_shell(pattern, names):
    assert list(urls.expand(pattern)) == names.split()


@pytest.mark.parametrize(
    ("url", "public"),
    [
        ("s3://KEY:SEC/RET@bucket/a.tar", "s3://bucket/a.tar"),
        ("ftp://me:p@ss@host:21/a@2x.png", "ftp://host:21/a@2x.png"),
        ("https://token@host:8080/a@2x.png?sig=a/b", "https://host:8080/a@2x.png"),
        ("hf://datasets/me/set@main/a.tar", "hf://datasets/me/set@main/a.tar"),
        ("abfs://container@account/a.tar", "abfs://container@account/a.tar"),
    ],
)
def test_only_the_secret_leaves_a_url(url, public):
    assert urls.without_secrets(f"{url}: failed") == f"{public}: failed"


def test_each_shard_is_streamed_once_by_each_command(web):
    pack("p-00.tar"), pack("p-01.tar")
    command("score", f"{web.url}/p-{{00..01}}.tar", "--output", "t.csv")
    assert scores() == pytest.approx(SCORES.tolist() * 2, abs=1e-4) and set(web.requests.values()) == {1}
    command("score", f"{web.url}/p-{{00..01}}.tar", "--output", "t.csv", "--resume")
    command("filter", "t.csv", "--best", 1, "--mirror", "--output", "kept")
    assert set(web.requests.values()) == {2}
    assert names_in("kept/p-01.tar") == [name for name, _ in SHARD]


@pytest.mark.parametrize("has_ranges", [False, True])
@pytest.mark.parametrize("name", ["a.tar.gz", "a.zip", "a.parquet", "a.png"])
def test_a_dropped_connection_is_tried_again(web, has_ranges, name):
    pack("a.tar.gz"), pack("a.zip"), Path("a.png").write_bytes(png(IMAGES[0]))
    pyarrow.parquet.write_table(pyarrow.table({"image": [png(image) for image in IMAGES]}), "a.parquet")
    web.has_ranges, web.drops = has_ranges, 2
    command("score", f"{web.url}/{name}", "--output", "t.csv")
    assert scores() == pytest.approx(SCORES.tolist()[: 1 if name == "a.png" else 8], abs=1e-4)
    command("filter", "t.csv", "--best", 1, "--output", "kept")
    assert png(IMAGES[0]) in [path.read_bytes() for path in Path("kept").iterdir()]


@pytest.mark.parametrize("table", ["t.csv", "t.parquet"])
def test_a_connection_that_stays_down_is_an_error_that_resume_repeats(web, table, monkeypatch):
    monkeypatch.setattr(remote, "_CHUNK", 4096)
    call = ("score", f"{web.url}/{pack('a.tar')}", f"{web.url}/late.png", "--output", table, "--resume")
    web.drops = 99
    command(*call, status=1)
    assert "scored only in part" in refusal("filter", table, "--best", 1, "--output", "kept")
    command(*call, status=1)
    web.drops = 0
    Path("late.png").write_bytes(png(IMAGES[0]))
    command(*call)
    rows = read_rows(table) if table == "t.csv" else pyarrow.parquet.read_table(table).to_pylist()
    assert [float(row["score"]) for row in rows] == pytest.approx(
        [*SCORES.tolist(), float(SCORES[0])], abs=1e-4
    )


def test_no_secret_is_stored_or_shown(web):
    web.secret = ("sig=SECRET", "Basic " + base64.b64encode(b"me:SECRET").decode())
    signed = web.url.replace("//", "//me:SECRET@") + "/{a,gone}.tar?sig=SECRET"
    pack("a.tar")
    said = command("score", signed, "--output", "t.csv", "--report", "r.html", status=1).output
    assert read_rows("t.csv")[0]["path"] == f"{web.url}/a.tar::000.png"
    urls._full_urls.clear()
    assert "403" in refusal("filter", "t.csv", "--best", 1, "--output", "kept")
    said += command("filter", "t.csv", "--best", 1, "--mirror", "--output", "kept", "--url", signed).output
    said += refusal("enhance", signed, "--output", "out") + refusal("score", signed, f"{signed}2")
    assert "SECRET" not in said
    assert not any(b"SECRET" in path.read_bytes() for path in Path().rglob("*") if path.is_file())


def test_the_library_fetches_nothing(web):
    Path("a.png").write_bytes(png(IMAGES[0]))
    with pytest.raises(enhtorch.InputError, match="is a URL"):
        enhtorch.read_image(f"{web.url}/a.png")
    assert not web.requests


@pytest.fixture
def bucket(monkeypatch):
    import s3fs
    from moto.server import ThreadedMotoServer

    (server := ThreadedMotoServer("127.0.0.1", 0, verbose=False)).start()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}"}
    settings |= {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "EC2_METADATA_DISABLED": "true"}
    for name, value in (settings | {"DEFAULT_REGION": "us-east-1"}).items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    (system := s3fs.S3FileSystem()).mkdir("data")
    yield system
    s3fs.S3FileSystem.clear_instance_cache()
    server.stop()


def test_shards_and_folders_in_a_bucket(bucket):
    bucket.pipe({f"data/shards/{n}.tar": Path(pack("a.tar")).read_bytes() for n in range(2)})
    for given in ("s3://data/shards", "s3://data/shards/*.tar", "s3://data/shards/{0..1}.tar"):
        command("score", given, "--output", "t.csv", "--overwrite")
        assert read_rows("t.csv")[-1]["path"] == "s3://data/shards/1.tar::007.png" and len(scores()) == 16
    command("filter", "t.csv", "--best", 1, "--mirror", "--output", "kept")
    assert len(names_in("kept/1.tar")) == 16
    files = {"images/a.png": png(IMAGES[4]), "images/b.png": png(IMAGES[4] // 9), "labels/a.txt": b"0"}
    bucket.pipe({f"data/yolo/{name}": content for name, content in files.items()})
    command(
        "score", "s3://data/yolo/images", "s3://data/gone.tar", "--output", "y.csv", "--workers", 2, status=1
    )
    assert "no such file" in command("filter", "y.csv", "--best", 0.5, "--output", "yolo").stderr
    assert sorted(map(str, Path("yolo").rglob("*.*"))) == ["yolo/images/a.png", "yolo/labels/a.txt"]

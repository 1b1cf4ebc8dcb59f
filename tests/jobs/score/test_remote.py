"""`score` and `filter` on URLs, against servers on loopback."""

import base64
import contextlib
import gzip
import http.server
import re
import tarfile
import threading
import time
import zlib
from collections import Counter
from email.utils import formatdate
from pathlib import Path

import pyarrow
import pyarrow.parquet
import pytest
from sample_archives import IMAGES, SCORES, SHARD, pack, png
from support import command, read_rows, refusal

import enhtorch
from enhtorch.io import buckets, remote, retries, urls


class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self):
        server, (name, _, query) = self.server, self.path[1:].partition("?")
        server.requests[name] += 1
        if server.secret not in (None, (query, self.headers["Authorization"])) or not Path(name).is_file():
            self.send_error(403 if Path(name).is_file() else 404)
            return
        content, server.asked = Path(name).read_bytes(), self.headers
        headers = {key: value.format(zlib.crc32(content)) for key, value in server.headers.items()}
        is_part = server.has_ranges and self.headers["If-Range"] in (None, *headers.values())
        start = int(re.search(r"\d+", self.headers["Range"])[0]) if is_part else 0
        self.send_response(server.statuses.pop(0) if server.statuses else 206 if is_part else 200)
        self.send_header("Content-Range", f"bytes {start}-{len(content) - 1}/{len(content)}")
        for header in (
            headers | {"Content-Length": len(content) - start} if server.has_size else headers
        ).items():
            self.send_header(*header)
        self.end_headers()
        server.drops -= 1
        with contextlib.suppress(ConnectionError):
            self.wfile.write(content[start : len(content) // 2 if server.drops >= 0 else None])

    def log_message(self, *_):
        pass


@pytest.fixture
def web(monkeypatch):
    monkeypatch.setattr(retries, "PAUSES", (0, 0))
    monkeypatch.setattr(urls, "_full_urls", {})
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.drops, server.has_ranges, server.secret = Counter(), 0, False, None
        server.headers, server.statuses, server.has_size = {"ETag": '"{}"'}, [], True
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


def test_each_shard_is_streamed_once_by_each_command(web, two_cores):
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


OLD = "Sun, 06 Nov 1994 08:49:37 GMT"
VALIDATORS = {
    "a tag": {"ETag": '"{}"'},
    "a weak tag": {"ETag": 'W/"1"'},
    "an old date": {"Last-Modified": OLD},
    "none": {},
}


@pytest.mark.parametrize("has_ranges", [False, True])
@pytest.mark.parametrize("kind", VALIDATORS)
def test_only_a_strong_validator_lets_a_range_go_on_and_two_versions_are_never_joined(web, kind, has_ranges):
    web.headers, web.has_ranges = VALIDATORS[kind], has_ranges
    (path := Path("a.bin")).write_bytes(content := bytes(range(256)) * 40)
    web.drops = 1
    assert remote.open_input(f"{web.url}/a.bin", in_order=True).read() == content
    is_range = has_ranges and kind in ("a tag", "an old date")
    assert (web.asked["Range"] != "bytes=0-") == ("If-Range" in web.asked) == is_range
    web.drops = 1
    with remote.open_input(f"{web.url}/a.bin", in_order=True) as file:
        file.peek(1)
        path.write_bytes(content[::-1])
        web.headers = (
            {"Last-Modified": formatdate(1e9, usegmt=True)} if kind == "an old date" else web.headers
        )
        with pytest.raises(enhtorch.InputError, match="could not be fetched: it changed"):
            file.read()


@pytest.mark.parametrize("is_date", [False, True])
def test_a_busy_server_is_asked_again_when_it_says(web, monkeypatch, is_date):
    Path("a.bin").write_bytes(b"photo")
    monkeypatch.setattr(retries.time, "sleep", (pauses := []).append)
    web.statuses, web.headers = (
        [429, 503],
        {"Retry-After": formatdate(time.time() + 90, usegmt=True) if is_date else "90"},
    )
    assert remote.open_input(f"{web.url}/a.bin").read() == b"photo" and pauses == pytest.approx(
        [90, 90], abs=20
    )
    web.statuses, web.headers = [429], {"Retry-After": "86400"}
    with pytest.raises(enhtorch.InputError, match="asks to wait 86,400 s"):
        remote.open_input(f"{web.url}/a.bin")


def test_a_content_encoding_is_unpacked_or_named(web):
    Path("a.png").write_bytes(gzip.compress(png(IMAGES[0])))
    web.headers, web.drops, web.has_ranges = web.headers | {"Content-Encoding": "gzip"}, 1, True
    command("score", f"{web.url}/a.png", "--output", "t.csv")
    command("filter", "t.csv", "--best", 1, "--output", "kept")
    assert Path("kept/a.png").read_bytes() == png(IMAGES[0])
    web.headers = {"Content-Encoding": "br"}
    assert "Content-Encoding br" in command("score", f"{web.url}/a.png", status=1).output


@pytest.mark.parametrize("name", ["a.tar", "a.zip", "a.png"])
def test_what_a_server_without_sizes_has_cut_is_fetched_again(web, name):
    pack("a.tar"), pack("a.zip"), Path("a.png").write_bytes(png(IMAGES[0]))
    call, web.has_size, web.drops = ("score", f"{web.url}/{name}", "--output", "t.csv", "--resume"), False, 1
    command(*call, status=1)
    command(*call)
    assert scores() == pytest.approx(SCORES.tolist()[: 1 if name == "a.png" else 8], abs=1e-4)


def test_a_dead_url_ends_a_mirror_with_a_message_and_keeps_what_is_finished(web):
    pack("a.tar"), pack("b.tar")
    command("score", f"{web.url}/{{a,b}}.tar", "--output", "t.csv")
    Path("b.tar").rename("away.tar")
    call = ("filter", "t.csv", "--best", 1, "--mirror", "--workers", 1, "--output", "kept", "--resume")
    assert "404" in refusal(*call) and len(names_in("kept/a.tar")) == 16
    Path("away.tar").rename("b.tar")
    command(*call)
    assert len(names_in("kept/b.tar")) == 16 and web.requests["a.tar"] == 2


@pytest.fixture
def memory(monkeypatch):
    """A bucket whose listing of some folders fails."""
    import fsspec

    system, failures = fsspec.filesystem("memory"), {}
    listing = type(system).ls

    def failing(self, path, *arguments, **options):
        if path.strip("/") in failures:
            raise failures[path.strip("/")]
        return listing(self, path, *arguments, **options)

    monkeypatch.setattr(retries, "PAUSES", (0,))
    monkeypatch.setattr(type(system), "ls", failing)
    system.pipe({"/set/images/train/a.png": png(IMAGES[0]), "/set/labels/train/a.txt": b"0"})
    yield failures
    failures.clear()
    system.rm("/set", recursive=True)


@pytest.mark.parametrize("folder", ["set", "set/labels", "set/labels/train"])
def test_a_folder_that_cannot_be_listed_is_not_taken_for_empty(memory, folder):
    command("score", "memory://set/images/train", "--output", "t.csv")
    memory[folder] = OSError(16, "Please reduce your request rate.")
    assert "request rate" in refusal("filter", "t.csv", "--best", 1, "--output", "kept")
    assert "request rate" in refusal("score", "memory://set/**/*.png") and not Path("kept").exists()


def test_a_forbidden_folder_above_the_images_is_named(memory):
    command("score", "memory://set/images/train", "--output", "t.csv")
    memory["set"] = PermissionError("Access Denied")
    assert "labels that lie there" in command("filter", "t.csv", "--best", 1, "--output", "kept").stderr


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
    for name in system.find("data"):  # Moto keeps its buckets from one server to the next.
        system.rm_file(name)
    system.rmdir("data")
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


def test_a_name_in_a_bucket_is_a_name_and_a_pattern_is_a_pattern(bucket):
    names = ["a#1.png", "a[1].png", "what?.png", "x?w=1.png"]
    bucket.pipe({f"data/[odd]/{name}": png(image) for name, image in zip(names, IMAGES)})
    command("score", "s3://data/[odd]", "--output", "t.csv")
    assert [row["path"] for row in read_rows("t.csv")] == [f"s3://data/[odd]/{name}" for name in names]
    command("filter", "t.csv", "--best", 1, "--output", "kept")
    assert [Path("kept", name).read_bytes() for name in names] == list(map(png, IMAGES[:4]))
    assert buckets.matches("s3://data/[odd]/a[1].png") == ["s3://data/[odd]/a[1].png"]
    bucket.pipe({f"data/set/{folder}/part-{n}-of-3.tar": b"" for n in range(3) for folder in ("a", "b/c")})
    for pattern in ("set/a/part-[01]*.tar", "set/*/part-?-*.tar", "set/**/part-[!0]-of-3.tar"):
        assert buckets.matches(f"s3://data/{pattern}") == [
            f"s3://{name}" for name in bucket.glob(f"data/{pattern}")
        ]


def test_a_buckets_login_holds_for_the_files_in_it_and_a_servers_does_not(monkeypatch):
    monkeypatch.setattr(urls, "_full_urls", {})
    assert urls.remember("ftp://me:secret@host/set") == "ftp://host/set"
    assert urls.full("ftp://host/set/a?.png") == "ftp://me:secret@host/set/a?.png"
    assert urls.full(urls.remember("https://me:secret@host/a") + "/b") == "https://host/a/b"

"""Real processes that are killed, starved and spread out."""

import contextlib
import os
import resource
import shutil
import signal
from pathlib import Path

import pytest
from support import TORCHRUN, command, finish, read_rows, refusal, save, small, start, wait_for_rows

SCORE = ("score", "many", "--batch-megapixels", 0.02)


@pytest.fixture(scope="module")
def scored_folder(tmp_path_factory):
    with contextlib.chdir(folder := tmp_path_factory.mktemp("scored")):
        for i in range(200):
            save(f"many/{i:03}.bmp", small()[..., i % 7 :, :] // (1 + i % 5))
        return folder / "many", command(*SCORE).stdout


@pytest.fixture
def whole_table(scored_folder):
    """The table of an unbroken run on the 200 images in ./many."""
    images, table = scored_folder
    shutil.copytree(images, "many")
    return table


@pytest.mark.parametrize(("stop", "status"), [(signal.SIGKILL, -signal.SIGKILL), (signal.SIGINT, 130)])
def test_a_stopped_run_resumes(whole_table, stop, status):
    def listen():  # A test run in the background hands down that Ctrl-C is ignored.
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    process = start(
        "-m", "enhtorch", *SCORE, "--output", "out.csv", start_new_session=True, preexec_fn=listen
    )
    wait_for_rows(process, "out.csv")
    os.killpg(process.pid, stop)
    assert "Traceback" not in finish(process, status)[1]
    kept = len(read_rows("out.csv"))
    assert f"{kept} rows kept" in command(*SCORE, "--output", "out.csv", "--resume").stderr
    assert kept < 200 and Path("out.csv").read_text() == whole_table


def test_a_full_disk_leaves_half_a_row_that_is_mended(whole_table):
    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000))

    process = start("-B", "-m", "enhtorch", *SCORE, "--workers", 0, "--output", "out.csv", preexec_fn=limit)
    assert "finished rows are kept" in finish(process, 2)[1]
    written = Path("out.csv").read_text()
    assert whole_table.startswith(written) and written.count("\n") > 9
    Path("out.csv").write_text(written[:-3])  # The record beside it filled up first, and is torn too.
    command(*SCORE, "--output", "out.csv", "--resume")
    assert Path("out.csv").read_text() == whole_table
    assert "kept 200 of" in command("filter", "out.csv", "--best", 1, "--output", "kept.tar").stderr


@pytest.mark.parametrize(
    "change", [["--weights", "biqme-mlp"], ["--as-stored"], ["--features"], ["--short-side", 64]]
)
def test_resuming_mixes_in_no_other_settings(photos, change):
    command("score", "photos/coffee.png", "--output", "out.csv")
    assert "use the same settings" in refusal("score", "photos", "--output", "out.csv", "--resume", *change)
    assert len(read_rows("out.csv")) == 1


def test_a_closed_pipe_ends_quietly(whole_table):
    process = start("-m", "enhtorch", *SCORE)
    assert process.stdout.readline() == "path,score,error\n"
    process.stdout.close()
    assert process.stderr.read().count("\n") == 1 and process.wait() == 0


def test_two_processes_give_one_table(whole_table):
    finish(start(*TORCHRUN, "-m", "enhtorch", *SCORE, "--output", "out.csv"))
    assert Path("out.csv").read_text() == whole_table


def test_fewer_files_than_processes(photos):
    finish(start(*TORCHRUN, "-m", "enhtorch", "score", "photos/coffee.png", "--output", "out.csv"))
    assert Path("out.csv").read_text() == command("score", "photos/coffee.png").stdout


def test_a_dead_process_fails_the_run_and_keeps_its_rows(whole_table):
    process = start(*TORCHRUN, "-m", "enhtorch", *SCORE, "--output", "out.csv")
    wait_for_rows(process, "out.csv")
    ranks = [
        pid
        for file in Path(f"/proc/{process.pid}/task").glob("*/children")
        for pid in file.read_text().split()
    ]
    os.kill(max(map(int, ranks)), signal.SIGKILL)
    assert "SIGKILL" in finish(process, 1)[1]
    assert 3 <= len(read_rows("out.csv")) < 200 and whole_table.startswith(Path("out.csv").read_text())

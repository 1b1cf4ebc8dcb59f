"""Each kind of trainer gives the result of one unbroken process on two ranks, and after a restart."""

import contextlib
import tarfile
from pathlib import Path

import pytest
import safetensors.torch
import torch
from every_trainer import SOLVED, STEPPED, arguments
from support import COLOUR_PHOTOS, TORCHRUN, byte, finish, fit, read_rows, save, small, start

from enhtorch import BIQME
from enhtorch.training.ranks import share_of_batch


@pytest.fixture(scope="module")
def runs(tmp_path_factory, stand_in_backbone):
    """A folder with the data, and each config's run with one process in one/ and with two in two/."""
    with contextlib.chdir(folder := tmp_path_factory.mktemp("runs")):
        lines = ["image,mos,scene"]
        for name in COLOUR_PHOTOS:
            save(f"photos/{name}.png", image := small(name))
            save(f"edited/{name}.png", byte(255 * (image / 255) ** 1.5))
            lines += [f"{save(f'rated/{name}{n}.png', image // n)},{n * n},{name}" for n in range(1, 7)]
        Path("ratings.csv").write_text("\n".join(lines))
        with tarfile.open("photos.tar", "w") as archive:
            archive.add("photos")
        ranks = start(*TORCHRUN, Path(__file__).with_name("every_trainer.py"), stand_in_backbone)
        assert finish(ranks)[0].count("wrote two/") == len(STEPPED | SOLVED)
        for config in STEPPED | SOLVED:
            every_step = ("--checkpoint.save_top_k", -1, "--checkpoint.filename", "{step}")
            fit(config, *arguments(config, "one"), *every_step)
    return folder


@pytest.fixture(autouse=True)
def among_the_runs(runs, own_folder, monkeypatch):
    monkeypatch.chdir(runs)


def distance(config, first, second):
    """Return the difference between two runs' weights, as a share of their size."""
    a, b = (safetensors.torch.load_file(f"{run}/{config}.safetensors") for run in (first, second))
    return max(float((a[name] - b[name]).norm() / a[name].norm().clamp_min(0.1)) for name in a)


def figures(config, run):
    rows = read_rows(f"{run}/{config}.logs/metrics.csv")
    return torch.tensor([[float(cell) for cell in row.values()] for row in rows])


def first_checkpoint(config):
    return f"one/{config}.checkpoints/step={int(figures(config, 'one')[0, 1])}.ckpt"


@pytest.mark.parametrize("config", STEPPED | SOLVED)
def test_two_ranks_take_the_same_steps_to_the_same_weights(config):
    assert distance(config, "one", "two") < 1e-3
    torch.testing.assert_close(figures(config, "one"), figures(config, "two"), atol=1e-3, rtol=1e-3)


def test_a_head_from_two_ranks_gives_the_same_score():
    one, two = (float(BIQME(f"{run}/kernel.safetensors")(small())) for run in ("one", "two"))
    assert two == pytest.approx(one, abs=1e-3)


@pytest.mark.parametrize("config", STEPPED)
def test_a_resumed_run_ends_as_an_unbroken_one(config):
    fit(config, *arguments(config, "resumed"), "--ckpt_path", first_checkpoint(config))
    assert distance(config, "one", "resumed") < 1e-5
    torch.testing.assert_close(figures(config, "one"), figures(config, "resumed"), atol=1e-5, rtol=1e-4)


@pytest.mark.parametrize("config", ["deep", "look"])
def test_a_run_resumes_on_a_machine_that_finds_other_components(config, monkeypatch):
    def in_another_order(*given, svd=torch.svd_lowrank):
        left, sizes, components = svd(*given)
        return left, sizes, components.roll(1, 1)

    monkeypatch.setattr(torch, "svd_lowrank", in_another_order)
    fit(config, *arguments(config, "elsewhere"), "--ckpt_path", first_checkpoint(config))
    assert distance(config, "one", "elsewhere") < 1e-5


def test_a_run_resumes_from_the_middle_of_an_epoch():
    often = (
        "--checkpoint.save_top_k",
        -1,
        "--checkpoint.filename",
        "{step}",
        "--checkpoint.every_n_train_steps",
        1,
    )
    fit("mlp", *arguments("mlp", "often"), *often)
    fit("mlp", *arguments("mlp", "middle"), "--ckpt_path", "often/mlp.checkpoints/step=7.ckpt")
    assert distance("mlp", "one", "middle") == 0


@pytest.mark.parametrize("config", STEPPED | SOLVED)
def test_a_run_leaves_a_figure_of_validation_for_each_epoch_a_plot_and_the_best_checkpoint(config):
    rows = read_rows(f"two/{config}.logs/metrics.csv")
    assert [row["epoch"] for row in rows] == (["1", "2", "3"] if config in STEPPED else ["1"])
    assert any(name.startswith("validation_") for name in rows[0]) and figures(config, "two").isfinite().all()
    assert (
        Path(f"two/{config}.logs/metrics.png").exists()
        and Path(f"two/{config}.checkpoints/best.ckpt").exists()
    )


def test_the_written_config_repeats_the_run_and_is_not_overwritten():
    written = Path("one/mlp.logs/config.yaml").read_text()
    fit(
        "one/mlp.logs/config.yaml",
        "--model.output",
        "repeated/mlp.safetensors",
        "--checkpoint.dirpath",
        "repeated",
    )
    assert distance("mlp", "one", "repeated") == 0
    fit("one/mlp.logs/config.yaml", "--trainer.log_every_n_steps", 7)
    assert Path("one/mlp.logs/config.yaml").read_text() == written
    assert "log_every_n_steps: 7" in Path("one/mlp.logs/config-2.yaml").read_text()


@pytest.mark.parametrize(("size", "ranks"), [(16, 1), (16, 8), (17, 8), (3, 8)])
def test_the_mean_of_the_ranks_weighted_losses_is_the_batchs(size, ranks):
    losses, shares = torch.rand(size), [share_of_batch(size, rank, ranks) for rank in range(ranks)]
    assert sum(weight * losses[places].mean() for places, weight in shares) / ranks == pytest.approx(
        losses.mean()
    )

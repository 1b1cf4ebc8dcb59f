"""`enhtorch compare`."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import torch
from support import command, refusal, rows_of, save, small, small_batch

import enhtorch
from enhtorch.evaluation.comparison_tables import FORMATS
from enhtorch.evaluation.standings import standings

IMAGES = torch.cat([small_batch(), small_batch().flip(2)])
METHODS = {"ours": (".png", 1), "dim": ("_out.bmp", 3), "gan": ("_fake_B.PNG", 6)}


@pytest.fixture(autouse=True)
def folders():
    for method, (ending, divisor) in METHODS.items():
        for i, image in enumerate(IMAGES):
            save(f"{method}/{8 + i}{ending}", image[None] // divisor)


def test_means_wins_and_tests_are_over_the_shared_scenes():
    Path("dim/15_out.bmp").unlink()
    result = command("compare", *METHODS, "--json")
    own, scores = json.loads(result.stdout)["biqme-plus"], enhtorch.BIQMEPlus()(IMAGES[:7] // 3).numpy()
    assert "dim lacks 15" in result.stderr and [own[method]["wins"] for method in METHODS] == [7, 0, 0]
    assert own["dim"]["mean"] == pytest.approx(scores.mean(), abs=1e-4)
    assert own["dim"]["interval"] == pytest.approx(
        scipy.stats.ttest_1samp(scores, 0).confidence_interval(), abs=1e-4
    )
    assert own["ours"]["best"] and own["dim"]["p"] == pytest.approx(2 * 2 / 2**7)  # Two tests, seven losses.


def test_lower_can_be_better_and_a_tie_is_no_win():
    result = standings({"a": np.array([1.0, 2, 3]), "b": np.array([1.0, 5, 4])}, higher_is_better=False)
    assert [(own["wins"], own["best"]) for own in result.values()] == [(2, True), (0, False)]


def test_holms_correction_never_reverses_two_p_values():
    best = np.arange(6.0)
    result = standings({"best": best, "a": best - np.arange(1, 7), "b": best - np.arange(2, 8)}, True)
    assert result["a"]["p"] == result["b"]["p"] == pytest.approx(2 * 2 / 2**6)


def test_an_ambiguous_match_is_refused():
    shutil.copy("gan/8_fake_B.PNG", "gan/8_fake_B.jpg")
    assert "both match the scene 8" in refusal("compare", *METHODS)


def test_a_damaged_file_takes_its_scene_from_all(two_cores):
    Path("gan/9_fake_B.PNG").write_text("<html>")
    result = command("compare", *METHODS, "--json", status=1)
    assert (
        "gan/9_fake_B.PNG" in result.stderr and json.loads(result.stdout)["biqme-plus"]["ours"]["scenes"] == 7
    )


def test_a_reference_adds_its_metrics():
    rows = rows_of(command("compare", "dim", "gan", "--reference", "ours", "--format", "csv").stdout)
    assert [row["metric"] for row in rows[::2]] == ["biqme-plus", "cpcqi", "riqmc", "rciqm", "psnr", "ssim"]
    errors = ((IMAGES // 3).float() - IMAGES).square().mean((1, 2, 3))
    assert float(rows[8]["mean"]) == pytest.approx(float(10 * (255**2 / errors).log10().mean()), abs=1e-3)
    assert "needs --reference" in refusal("compare", "dim", "--metric", "cpcqi")


@pytest.mark.parametrize(
    ("ending", "name"),
    [("tex", r"=a\_b \& 5\%"), ("md", r"=a\_b \& 5%"), ("csv", "'=a_b & 5%"), ("txt", "=a_b & 5%")],
)
def test_a_methods_name_stays_text(ending, name):
    Path("dim").rename("=a_b & 5%")
    command("compare", "ours", "=a_b & 5%", "--metric", "biqme", "--output", f"table.{ending}")
    assert name in Path(f"table.{ending}").read_text()


def test_python_returns_what_the_command_prints():
    for folder in METHODS:
        for path in Path(folder).iterdir():
            save(path, enhtorch.read_image(path, dtype=torch.uint8).tile(2, 1)[None])  # NIQE needs 96x96.
    line = ("compare", "dim", "gan", "--reference", "ours", "--source", "gan", "--preset", "low-light")
    result = enhtorch.compare(["dim", "gan"], reference="ours", source="gan", preset="low-light")
    assert list(result) == ["psnr", "ssim", "niqe", "loe", "biqme-plus", "artefacts"]
    assert result["loe"]["gan"]["mean"] == 0
    assert result == json.loads(command(*line, "--json", "--workers", 0).stdout)
    assert f"{result}\n" == command(*line, "--workers", 0).stdout


@pytest.mark.parametrize(
    ("style", "direction"),
    [
        ("table", "lower is"),
        ("json", '_better": false'),
        ("csv", ',False,"100x'),
        ("markdown", "LOE ↓"),
        ("latex", r"LOE $\down"),
    ],
)
def test_every_format_shows_direction_and_protocol(style, direction):
    result = enhtorch.compare(
        ["dim", "gan"], ["psnr"], reference="ours", source="gan", channel="y", match_mean=True
    )
    assert direction in result.format(style) and "Y, mean matched to the truth" in result.format(style)


def test_latex_marks_the_best_and_the_second():
    rows = enhtorch.compare({"a": "gan", "b": "ours", "夜": "dim"}).format("latex").splitlines()
    assert [row.split("{")[0] for row in rows[6:8]] == [r"b & \textbf", r"(U+591C) & \underline"]


def test_an_interval_stays_in_its_range():
    [own] = standings({"a": np.array([0.2, 0.99])}, True, (0, 1)).values()
    assert own["interval"] == [0, 1]


def laid_out(truth, *results):
    for i, image in enumerate(IMAGES[:3]):
        save(f"truth/{truth.format(i)}.png", image[None])
        for name in results:
            save(f"a/{name.format(i)}.png", image[None])


@pytest.mark.parametrize(
    "names",
    [
        ("normal69{}", "low69{}"),
        ("0{}", "0{0}_0.{0}_0.2"),
        ("14{}", "14{}_1", "14{}_2"),
        ("{}_GT", "{}_hazy"),
    ],
    ids=["LOL-v2", "SOTS outdoor", "SOTS indoor", "O-HAZE"],
)
def test_the_standard_sets_are_paired(names):
    laid_out(*names)
    own = enhtorch.compare(["a"], ["psnr"], reference="truth")["psnr"]["a"]
    assert (own["mean"], own["scenes"]) == (100, 3 * (len(names) - 1))


def test_an_option_settles_ambiguous_names():
    laid_out("{}", "{}_fake_B", "{}_real_A")
    line = ("compare", "a", "--reference", "truth", "--metric", "psnr", "--json")
    assert "--names" in refusal(*line)
    for pattern, count in (("{scene}_fake_B", 3), ("{scene}_*", 6)):
        assert json.loads(command(*line, "--names", f"a={pattern}").stdout)["psnr"]["a"]["scenes"] == count


def test_a_missing_truth_is_not_replaced_by_one_that_starts_alike():
    laid_out("{}", "{}")
    save("a/1_2.png", IMAGES[5:6])
    assert "truth lacks 1_2" in command("compare", "a", "--reference", "truth", "--metric", "psnr").stderr


def test_the_table_of_enhance_is_no_skipped_file():
    command("enhance", "dim/8_out.bmp", "dim/9_out.bmp", "--method", "paper", "--output", "out")
    assert "skipped" not in command("compare", "out").stderr


def test_equal_means_share_a_place():
    scores = {"a": np.array([600.0]), "b": np.array([0.0]), "c": np.array([0.0])}
    rows = {name: row | {"name": name, "protocol": ""} for name, row in standings(scores, False).items()}
    table = FORMATS["markdown"]({"loe": rows}, [])
    assert table.count("**0.0**") == 2 and "<ins>600.0</ins>" in table


def test_equal_names_stay_one_scene_when_another_truth_is_missing():
    for number in range(12):
        save(f"truth/train_{number}.png", IMAGES[7:])
    for number, image in enumerate(IMAGES[:5]):
        for folder in ("a",) if number == 2 else ("a", "truth"):
            save(f"{folder}/test_{number}.png", image[None])
    result = command("compare", "a", "--reference", "truth", "--metric", "psnr", "--json")
    standing = json.loads(result.stdout)["psnr"]["a"]
    assert (standing["mean"], standing["scenes"]) == (100, 4)


def test_a_method_that_wins_most_scenes_is_not_significantly_worse():
    steady = np.arange(20.0)
    lucky = steady - 1 - steady / 100 + 100 * (steady == 0)
    result = standings({"steady": steady, "lucky": lucky, "poor": steady - 5}, True)
    assert result["lucky"]["best"] and result["steady"]["p"] < 0.05
    assert [standing["significantly_worse"] for standing in result.values()] == [False, False, True]


def test_small_means_keep_the_digits_that_tell_them_apart():
    small_error = enhtorch.CustomMetric(lambda x: x.mean((1, 2, 3)) / 1000, higher_is_better=False)
    table = enhtorch.compare(["dim", "gan"], {"tiny": small_error}).format("markdown")
    assert [row.split("|")[1].strip() for row in table.splitlines() if "**" in row] == ["gan"]


def test_bars_are_ignored_as_in_score():
    save("boxed/a.png", torch.nn.functional.pad(small(), (0, 0, 30, 30)))
    compared = json.loads(command("compare", "boxed", "--json").stdout)["biqme-plus"]["boxed"]["mean"]
    assert compared == pytest.approx(float(enhtorch.BIQMEPlus()(small())), abs=1e-4)


def test_a_method_has_its_given_name_or_the_telling_part_of_its_path():
    for method in ("dim", "gan"):
        shutil.copytree(method, f"results/{method}/images")
    line = ("Best=ours", "results/dim/images", "results/gan/images", "--format", "markdown")
    rows = [row for row in command("compare", *line).stdout.splitlines() if row.startswith("|")]
    assert [row.split("|")[1].strip() for row in rows[2:]] == ["Best", "dim", "gan"]


def test_the_input_is_a_baseline_that_wins_nothing():
    result = enhtorch.compare(["ours", "dim"], ["loe"], source="ours")
    assert (
        result["loe"]["ours"]["mean"] == result["loe"]["ours"]["wins"] == 0 and result["loe"]["dim"]["best"]
    )
    assert "**" not in next(row for row in result.format("markdown").splitlines() if "| ours" in row)


@pytest.mark.parametrize("style", ["table", "markdown", "latex"])
def test_the_low_light_preset_says_that_people_disagree(style):
    for folder, divisor in (("truth", 1), ("dark", 4), ("a", 2)):
        save(f"{folder}/1.png", small() // divisor)
    line = ("compare", "a", "--reference", "truth", "--source", "dark", "--format", style, "--preset")
    assert "disagree with people" in command(*line, "low-light").stdout
    assert "disagree with people" not in command(*line, "haze").stdout


def test_a_star_pairs_each_result_with_the_source_of_its_own_number():
    for number in range(1, 12):
        image = small()[..., 8 * number :, :][..., :32, :32]
        save(f"hazy/1400_{number}.png", image), save(f"ffa/1400_{number}_FFA.png", image)
    save("clear/1400.png", image)
    options = {"reference": "clear", "source": "hazy", "names": {"ffa": "{scene}_*_FFA"}}
    own = enhtorch.compare(["ffa"], ["loe"], **options)["loe"]["ffa"]
    assert (own["mean"], own["scenes"]) == (0, 11)


def test_stars_for_other_words_pair_methods_by_order_but_never_with_a_numbered_source():
    for path in ("truth/8", "a/8_x", "a/8_y", "b/8_p", "b/8_q", "source/8_1", "source/8_2"):
        save(f"{path}.png", small())
    options = {"reference": "truth", "names": dict.fromkeys("ab", "{scene}_*")}
    assert enhtorch.compare(["a", "b"], ["psnr"], **options)["psnr"]["b"]["scenes"] == 2
    with pytest.raises(enhtorch.InputError, match="no scene in common"):
        enhtorch.compare(["a", "b"], ["loe"], source="source", **options)


@pytest.mark.parametrize("preset", ["low-light", "haze", "underwater"])
def test_a_preset_has_artefacts_if_there_is_a_source(preset):
    for folder, divisor in (("a", 1), ("inputs", 2)):
        save(f"{folder}/8.png", small() // divisor)
    line = ("compare", "a", "--preset", preset, "--json")
    assert json.loads(command(*line, "--source", "inputs").stdout)["artefacts"]["a"]["mean"] < 2
    assert "artefacts" not in command(*line).output

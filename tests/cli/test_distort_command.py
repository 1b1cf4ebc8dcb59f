from pathlib import Path

import pytest
import torch
from support import byte, command, psnr, read_rows, refusal

import enhtorch


def image_of(rows, distortion, parameters):
    [row] = [row for row in rows if (row["distortion"], row["parameters"]) == (distortion, parameters)]
    return enhtorch.read_image(f"set/{row['image']}", dtype=torch.uint8)[None]


def test_ccid2014s_curves_make_a_table_that_evaluate_reads(photos):
    command("distort", "photos/coffee.png", "--output", "set")
    rows, original = read_rows("set/scores.csv"), photos["photos/coffee.png"]
    assert len(rows) == 49 and torch.equal(image_of(rows, "mean_shift", "d=-40"), byte(original - 40.0))
    assert torch.equal(image_of(rows, "gamma", "n=2"), byte(255 * (original.double() / 255) ** 2))
    assert "line 2: mos is empty" in refusal("evaluate", "set/scores.csv")
    header, *lines = Path("set/scores.csv").read_text().splitlines()
    Path("set/scores.csv").write_text("\n".join([header, *(f"{line}{i}" for i, line in enumerate(lines))]))
    assert enhtorch.evaluate("set/scores.csv", ["pcqi"])["pcqi"]["rows"] == 49
    assert "exists" in refusal("distort", "photos/coffee.png", "--output", "set")


def test_htids_distortions_do_what_they_say(photos):
    command("distort", "photos/coffee.png", "--output", "set", "--preset", "htid")
    rows, original = read_rows("set/scores.csv"), photos["photos/coffee.png"].float()
    assert len({Path("set", row["image"]).read_bytes() for row in rows}) == len(rows) == 30
    noisy, cleaned = image_of(rows, "noise", "sigma=12"), image_of(rows, "denoising", "sigma=12")
    assert float((noisy - original).std()) == pytest.approx(12, abs=0.7)
    assert psnr(cleaned, original) > psnr(noisy, original) + 2
    assert (image_of(rows, "hue", "degrees=15") - original).mean(1).abs().mean() < 1
    blurred, sharpened = image_of(rows, "blur", "sigma=1.5"), image_of(rows, "sharpening", "amount=2")
    assert blurred.float().diff().std() < original.diff().std() < sharpened.float().diff().std()


def test_it_is_seeded_and_goes_past_bad_photos(photos):
    def noise(folder, seed):
        arguments = ("photos/bad.png", "photos/chelsea.png", "--preset", "htid", "--seed", seed)
        assert "bad.png: is empty" in command("distort", *arguments, "--output", folder, status=1).stderr
        return Path(folder, "chelsea/01_slight_noise.png").read_bytes()

    Path("photos/bad.png").touch()
    assert noise("a", 1) == noise("b", 1) != noise("c", 2)

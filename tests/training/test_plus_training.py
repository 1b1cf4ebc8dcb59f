"""Training BIQMEPlus's head."""

from pathlib import Path

from support import (
    ROOT,
    byte,
    command,
    refusal,
    save,
    small,
)
from torch.testing import assert_close

import enhtorch

PLUS = enhtorch.BIQMEPlus()


def test_it_trains_on_a_users_photos_and_fine_tunes_on_ratings(photos, two_cores):
    fit = ("train", "fit", "--trainer.accelerator", "cpu", "--config")
    options = ("--data.photos", "photos", "--data.max_side", 64, "--trainer.max_epochs", 20)
    command(*fit, ROOT / "configs/plus.yaml", *options, "--model.output", "own.safetensors")
    own = enhtorch.BIQMEPlus("own.safetensors")
    assert own.checksum != PLUS.checksum and own(small()) > own(small() // 5)
    assert "must be one of BIQME" in refusal(
        *fit, ROOT / "configs/plus.yaml", *options, "--model.without", "x"
    )

    lines, images = ["image,scene,mos"], []
    for path, image in photos.items():
        for gain in (0.5, 0.65, 0.8, 1.0):  # These raters like the dark.
            images.append(byte(gain * image))
            lines.append(f"{save(f'{path}-{gain}.png', images[-1])},{path},{-gain}")
    (ratings := Path("ratings.csv")).write_text("\n".join(lines))
    command(
        *fit, ROOT / "configs/ratings-plus.yaml", "--model.ridge", 1e-4, "--model.output", "tuned.safetensors"
    )
    tuned = enhtorch.BIQMEPlus("tuned.safetensors")
    results = enhtorch.evaluate(ratings, {"before": PLUS, "after": tuned}, bootstrap=0)
    assert results["before"]["srcc"] < 0 and results["after"]["srcc"] > 0.5
    assert_close(tuned.explain(small()), PLUS.explain(small()))

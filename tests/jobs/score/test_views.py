"""Scoring from views gives what the whole photo gives, and batches photos of mixed sizes."""

import io
import sys

import numpy as np
import pytest
import torch
from PIL import Image, ImageOps
from support import command, photo, picture, rows_of, save, small, tensor
from torch.nn import functional as F
from torch.testing import assert_close

import enhtorch
from enhtorch.evaluation.measuring import FeatureColumns
from enhtorch.features import dinov2, feature_set, working_size
from enhtorch.jobs.score.files import FileScorer
from enhtorch.jobs.score.jobs import Job
from enhtorch.jobs.score.measures import Measures
from enhtorch.metrics.registry import build_metrics

CPU = torch.device("cpu")
LARGE = picture(photo("coffee")).resize((1003, 661))


class Feeding(FileScorer):
    """It takes the path of a GPU."""

    decodes_only = True


def encoded(image, orientation=1, **options):
    exif, file = Image.Exif(), io.BytesIO()
    exif[0x112] = orientation
    image.save(file, "JPEG", exif=exif, **{"quality": 30} | options)
    return file.getvalue()


def by_pillow(content):
    return tensor(ImageOps.exif_transpose(Image.open(io.BytesIO(content))))


@pytest.mark.parametrize(
    "content",
    [
        *(encoded(LARGE, orientation) for orientation in range(1, 9)),
        encoded(LARGE.convert("L"), 6),
        encoded(LARGE, progressive=True, subsampling=0),
        encoded(LARGE, keep_rgb=True),
        encoded(LARGE) + b"a trailer",
    ],
    ids=range(12),
)
def test_a_large_jpeg_has_pillows_pixels_and_the_score_of_the_whole_photo(content):
    whole, metric = by_pillow(content), enhtorch.BIQMEPlus()
    assert torch.equal(enhtorch.read_image(content, dtype=torch.uint8)[None], whole)
    assert_close(enhtorch.score_images([content], metric), metric(whole / 255), atol=1e-4, rtol=0)


def test_a_large_jpeg_that_is_cut_is_refused_and_a_sound_one_needs_no_second_decoder(monkeypatch):
    content = encoded(LARGE)
    with pytest.raises(enhtorch.InputError, match="cut short"):
        enhtorch.read_image(content[: len(content) // 2])
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    assert torch.equal(enhtorch.read_image(content, dtype=torch.uint8)[None], by_pillow(content))


@pytest.mark.parametrize("options", [{}, {"ignore_bars": True}, {"short_side": 100}])
def test_every_feature_is_that_of_plain_torch_on_the_whole_photo(options):
    framed, metric = F.pad(by_pillow(encoded(LARGE)), (0, 0, 40, 40)), enhtorch.BIQMEDeep(**options)
    measures = Measures({"score": metric}, metric, with_features=True)
    [row] = FileScorer(measures, CPU).rows([Job("", image=framed[0])])
    expected = enhtorch.backend("torch")(metric.features)(framed)[0]
    assert not measures.of_whole
    assert_close(torch.tensor([row[name] for name in measures.columns[12:]]), expected, atol=5e-3, rtol=5e-3)


def test_a_view_is_made_once_for_all_metrics(monkeypatch):
    calls, resize = [], working_size.resized_levels
    monkeypatch.setattr(working_size, "resized_levels", lambda *given: calls.append(1) or resize(*given))
    measures = Measures(build_metrics(["biqme-plus", "biqme-deep", "biqme-tone"]))
    [row] = FileScorer(measures, CPU).rows([Job("", content=encoded(LARGE))])
    assert len(calls) == 1 and not row["error"]


def mixed_jobs(count):
    sizes = [(400 + number, 330 + number) if number % 2 else (330 + number, 500) for number in range(count)]
    return [Job(str(number), content=encoded(LARGE.resize(size))) for number, size in enumerate(sizes)]


@pytest.mark.parametrize("workers", [0, 2])
def test_mixed_sizes_reach_the_backbone_as_one_batch_and_rows_keep_their_order(workers, monkeypatch):
    jobs, measures = mixed_jobs(20), Measures(build_metrics(["biqme-deep"]))
    jobs[3], jobs[17] = Job("3", content=b"<html>"), Job("17", error="gone")
    expected, sizes, blocks = list(FileScorer(measures, CPU).rows(jobs)), [], dinov2.blocks
    monkeypatch.setattr("enhtorch.features.backbone._CPU_IMAGES", 99)
    monkeypatch.setattr(dinov2, "blocks", lambda x, model: sizes.append(len(x)) or blocks(x, model))
    rows = list(Feeding(measures, CPU, batch_pixels=10**7, workers=workers).rows(jobs))
    assert sizes == [18] and [row["path"] for row in rows] == [job.path for job in jobs]
    assert all(row == pytest.approx(right, abs=1e-4) for row, right in zip(rows, expected))


def test_views_that_do_not_fit_are_halved_and_one_that_never_does_gets_an_error(monkeypatch):
    blocks = dinov2.blocks

    def tight(images, model):
        if len(images) > 2 or not images.flatten(1).any(1).all():
            raise torch.OutOfMemoryError
        return blocks(images, model)

    monkeypatch.setattr(dinov2, "blocks", tight)
    jobs = [Job(str(number), image=small()[0] * (number != 2)) for number in range(5)]
    rows = list(Feeding(Measures(build_metrics(["biqme-deep", "biqme"])), CPU).rows(jobs))
    assert [bool(row["error"]) for row in rows] == [False, False, True, False, False]
    assert "memory" in rows[2]["error"] and set(rows[2]) == {"path", "error"}


def test_the_features_for_training_take_the_same_path():
    features, [job] = feature_set("biqme-plus"), mixed_jobs(1)
    measures = Measures({"": FeatureColumns(features)})
    [row] = Feeding(measures, CPU).rows([job])
    assert not measures.of_whole
    assert_close(torch.tensor([row[name] for name in features.names]), features(by_pillow(job.content))[0])


def test_a_subclass_or_a_hook_still_sees_the_whole_photo():
    class Mirrored(enhtorch.BIQMEPlus):
        def features(self, image):
            seen.append(image.shape)
            return super().features(image.flip(3))

    seen, hooked = [], enhtorch.BIQMEPlus()
    hooked.register_forward_pre_hook(lambda module, inputs: seen.append(inputs[0].shape))
    for metric in (Mirrored(), hooked):
        enhtorch.score_images([encoded(LARGE)], metric)
    assert seen == [(1, 3, 661, 1003)] * 2


def test_score_images_has_workers_and_copes_with_an_array_that_is_filled_again():
    def frames():
        frame = np.empty((128, 128, 3), np.uint8)
        for divisor in (1, 2, 3):
            frame[:] = small()[0].permute(1, 2, 0) // divisor
            yield frame

    paths = [save(f"{divisor}.png", small() // divisor) for divisor in (1, 2, 3)]
    expected = [
        float(row["score"]) for row in rows_of(command("score", *paths, "--metric", "biqme-plus").stdout)
    ]
    for images, workers in ((frames(), 0), (paths, 1)):
        scores = enhtorch.score_images(images, "biqme-plus", workers=workers)
        assert scores.tolist() == pytest.approx(expected, abs=1e-4)

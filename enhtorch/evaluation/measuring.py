"""Running a metric on the images of a rating table."""

from collections.abc import Iterator

from tqdm import tqdm

from enhtorch.features.base import Feature
from enhtorch.io.tables.ratings import Ratings
from enhtorch.metrics.learned import LearnedMetric
from enhtorch.scoring.distributed import shared_rows
from enhtorch.scoring.files import FileScorer
from enhtorch.scoring.jobs import Job


def measure_table(ratings: Ratings, scorer: FileScorer) -> Iterator[list[float]]:
    """Each row's values. The first row that fails ends it, by name."""
    images = ratings.files()
    is_blind = all(isinstance(metric, LearnedMetric | Feature) for metric in scorer.measures.parts)
    references = [None] * len(images) if is_blind else ratings.files("reference")
    rows = shared_rows(scorer, (Job(*pair) for pair in zip(images, references)))
    for i, row in enumerate(tqdm(rows, ratings.table.path.name, len(images), leave=False, disable=None)):
        if row["error"]:
            raise ratings.table.error(i, f"{row['path']}: {row['error']}")
        yield [row[column] for column in scorer.measures.columns]

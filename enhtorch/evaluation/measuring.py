"""Running a metric on the images of a rating table."""

from collections.abc import Collection, Iterator
from typing import Any

from torch import Tensor

from enhtorch.features.base import Feature, View
from enhtorch.io.tables.ratings import Ratings
from enhtorch.jobs.score.distributed import shared_rows
from enhtorch.jobs.score.files import FileScorer
from enhtorch.jobs.score.jobs import Job
from enhtorch.metrics.base import Group, Metric
from enhtorch.runtime.progress import progress


class FeatureColumns(Metric):
    """Lets a feature set be measured like a metric, with a column for each feature."""

    needs = "nothing"
    short_side = None

    def __init__(self, features: Feature) -> None:
        super().__init__()
        self.features = features

    def column_names(self, label: str) -> dict[Group, tuple[str, ...]]:
        return {"scores": self.features.names}

    def column_values(self, groups: Collection[Group], image: Tensor, *others: Any) -> dict[Group, Tensor]:
        return {"scores": self.features(image)}

    def views_of_photo(self) -> tuple[View, ...]:
        return self.features.views_of_photo()

    def columns_of_features(self, groups: Collection[Group], features: Tensor) -> dict[Group, Tensor]:
        return {"scores": features}


def measure_table(ratings: Ratings, scorer: FileScorer) -> Iterator[list[float]]:
    """Return each row's values. The first row that fails raises an error that names it."""
    images = ratings.files()
    needs, unused = scorer.measures.needs, [None] * len(images)
    has_sources = "source" in needs and "source" in ratings.table
    references = ratings.files("reference") if needs - ({"source"} if has_sources else set()) else unused
    sources = ratings.files("source") if has_sources else unused
    jobs = (
        Job(image, reference, source=source) for image, reference, source in zip(images, references, sources)
    )
    rows = shared_rows(scorer, jobs)
    for i, row in enumerate(progress(rows, len(images), ratings.table.path.name)):
        if row["error"]:
            raise ratings.table.error(i, f"{row['path']}: {row['error']}")
        yield [row[column] for column in scorer.measures.columns]

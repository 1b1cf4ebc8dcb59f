"""Running a metric on the images of a rating table."""

from collections.abc import Iterator

from enhtorch.io.tables.ratings import Ratings
from enhtorch.runtime.progress import progress
from enhtorch.scoring.distributed import shared_rows
from enhtorch.scoring.files import FileScorer
from enhtorch.scoring.jobs import Job


def measure_table(ratings: Ratings, scorer: FileScorer) -> Iterator[list[float]]:
    """Each row's values. The first row that fails ends it, by name."""
    images = ratings.files()
    needs, unused = scorer.measures.needs, [None] * len(images)
    has_sources = "source" in needs and "source" in ratings.table
    references = ratings.files("reference") if needs - ({"source"} if has_sources else set()) else unused
    sources = ratings.files("source") if has_sources else unused
    jobs = (Job(image, own, source=source) for image, own, source in zip(images, references, sources))
    rows = shared_rows(scorer, jobs)
    for i, row in enumerate(progress(rows, len(images), ratings.table.path.name)):
        if row["error"]:
            raise ratings.table.error(i, f"{row['path']}: {row['error']}")
        yield [row[column] for column in scorer.measures.columns]

"""A rating study: a folder of images, its stored votes, and the ratings that follow from them."""

import os
import threading
import uuid
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import Any, Literal

import numpy as np

from enhtorch.errors import InputError
from enhtorch.io.tables.results import Row, encode_table
from enhtorch.study.catalogue import catalogue
from enhtorch.study.glicko import Glicko, Pair
from enhtorch.study.store import Store, Vote

DATABASE = "study.sqlite"
JUDGEMENTS_PER_IMAGE = 36
_RECENT_PAIRS = 2  # An observer has this many pairs in hand: one on the screen, and one preloaded.


class Study:
    """A folder of images, its stored votes and their [`Glicko`][enhtorch.study.Glicko] ratings.

    It is safe to use from several threads. Images are named by their paths below `folder`.

    Args:
        pairs: "within" a scene, or "across" all images, which makes scenes comparable.
        database: where the votes are kept; `study.sqlite` in the folder if None.

    Examples:
        >>> enhtorch.study.Study("photos", pairs="across", database="votes.sqlite").has_pairs
        True
    """

    def __init__(
        self,
        folder: str | os.PathLike[str],
        pairs: Literal["within", "across"] = "within",
        *,
        database: str | os.PathLike[str] | None = None,
        seed: int | None = None,
    ) -> None:
        if pairs not in ("within", "across"):
            raise InputError(f"pairs must be 'within' or 'across', not {pairs!r}")
        self.folder, self.pairs = Path(folder), pairs
        self.images = catalogue(self.folder)
        self.store = Store(Path(database or self.folder / DATABASE))
        self._random = np.random.default_rng(seed)
        self._lock = threading.RLock()
        self._shown: dict[str, list[Pair]] = {}
        self._votes = self.store.votes()
        # Removed images keep a place, since their votes moved the others' ratings.
        self._names = list(
            dict.fromkeys([*self.images, *(name for v in self._votes for name in (v.winner, v.loser))])
        )
        self._places = {name: place for place, name in enumerate(self._names)}
        self._glicko = self._replay(self._votes)

    @property
    def has_pairs(self) -> bool:
        return self._glicko.has_pairs

    def _replay(self, votes: Iterable[Vote]) -> Glicko:
        scenes = [
            None if name not in self.images else self.images[name]["scene"] if self.pairs == "within" else ""
            for name in self._names
        ]
        glicko = Glicko(len(scenes), scenes, int(self._random.integers(2**32)))
        for vote in votes:
            glicko.vote(*self._pair(vote))
        return glicko

    def _pair(self, vote: Vote) -> Pair:
        return self._places[vote.winner], self._places[vote.loser]

    def next_pair(self, observer: str, after: tuple[str, str] | None = None) -> tuple[str, str]:
        """Choose two images, in random order. They are not the pair that this observer sees before them:
        `after`, or else that of their last vote."""
        with self._lock:
            last = self.last_vote(observer)
            before = after or (last and (last.winner, last.loser))
            shown = self._shown.setdefault(observer, [])
            avoid = [(self._places[before[0]], self._places[before[1]])] if before else []
            busy = {image for pairs in self._shown.values() for pair in pairs for image in pair}
            pair = self._glicko.next_pair(avoid + shown[::-1], busy)
            shown[:] = [*shown, pair][-_RECENT_PAIRS:]
            return self._names[pair[0]], self._names[pair[1]]

    def vote(self, observer: str, winner: str, loser: str, vote_id: str | None = None) -> str:
        """Store the vote, and give its id. An id that was stored before does not count again."""
        if winner == loser or winner not in self.images or loser not in self.images:
            raise InputError(f"a vote needs two different images of the study, not {winner!r} and {loser!r}")
        vote = Vote(vote_id or uuid.uuid4().hex, observer, winner, loser)
        with self._lock:
            if self.store.add(vote):
                self._votes.append(vote)
                self._glicko.vote(*self._pair(vote))
                judged = set(self._pair(vote))
                self._shown[observer] = [
                    pair for pair in self._shown.get(observer, []) if set(pair) != judged
                ]
        return vote.id

    def last_vote(self, observer: str) -> Vote | None:
        with self._lock:
            return next((vote for vote in reversed(self._votes) if vote.observer == observer), None)

    def undo(self, observer: str, vote_id: str) -> None:
        """Take back one of this observer's votes. It stays in the database, marked."""
        with self._lock:
            if self.store.undo(vote_id, observer):
                self._votes = [vote for vote in self._votes if vote.id != vote_id]
                self._glicko = self._replay(self._votes)

    def withdraw(self, image: str) -> None:
        """Stop showing an image, such as one that cannot be read, until the study is opened again."""
        with self._lock:
            self.images = {name: facts for name, facts in self.images.items() if name != image}
            self._glicko = self._replay(self._votes)

    def progress(self, observer: str) -> dict[str, int]:
        """Return how many votes there are, and how many are needed. The goal is 18 for each image."""
        with self._lock:
            by_observer = sum(vote.observer == observer for vote in self._votes)
            return {
                "own": by_observer,
                "all": len(self._votes),
                "goal": len(self.images) * JUDGEMENTS_PER_IMAGE // 2,
            }

    def ranking(self) -> list[Row]:
        """Return the images that have votes, best first.

        `mos` is the rating, stretched so that they span 0..10.
        """
        with self._lock:
            glicko = self._glicko
            rated = [place for place in map(self._places.__getitem__, self.images) if glicko.votes[place]]
            if not rated:
                return []
            low, span = glicko.ratings[rated].min(), np.ptp(glicko.ratings[rated]) or 1.0
            return [
                {
                    "image": self._names[place],
                    "mos": float(10 * (glicko.ratings[place] - low) / span),
                    "deviation": float(10 * glicko.deviations[place] / span),
                    "votes": int(glicko.votes[place]),
                    **self.images[self._names[place]],
                }
                for place in sorted(rated, key=lambda place: -glicko.ratings[place])
            ]

    def observers(self) -> list[dict[str, Any]]:
        """Return each observer's votes, and the share of them that the others' ratings agree with."""
        with self._lock:
            votes = list(self._votes)
        results = []
        for observer, count in Counter(vote.observer for vote in votes).most_common():
            others = self._replay(vote for vote in votes if vote.observer != observer)
            pairs = [list(self._pair(vote)) for vote in votes if vote.observer == observer]
            leads = [np.subtract(*others.ratings[pair]) for pair in pairs if others.votes[pair].all()]
            agrees = [lead > 0 for lead in leads if lead]  # On a tie, the others have no opinion.
            results.append(
                {
                    "observer": observer,
                    "votes": count,
                    "agreement": float(np.mean(agrees)) if agrees else None,
                }
            )
        return results

    def export(self, relative_to: str | os.PathLike[str] | None = None) -> bytes:
        """Return the ranking as CSV, for a file in the folder `relative_to`; the study's own if None."""
        rows = self.ranking()
        extras = [column for column in ("reference", "distortion") if any(column in row for row in rows)]
        for row in rows if relative_to is not None else ():
            for column in {"image", "reference"} & set(row):
                place = os.path.relpath(
                    self.folder.resolve() / row[column], Path(relative_to or "").resolve()
                )
                row[column] = Path(place).as_posix()
        return encode_table(rows, ["image", "mos", "deviation", "votes", "scene", *extras])

    def close(self) -> None:
        self.store.close()

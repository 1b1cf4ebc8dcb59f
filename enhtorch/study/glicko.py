"""Glicko ratings from pairwise votes, and the choice of the next pair (HTID, section 2.2)."""

import math
from collections.abc import Collection, Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from enhtorch.errors import InputError

Array = np.ndarray[Any, Any]
Pair = tuple[int, int]
FIRST_RATING = 1500.0  # Glicko's rating for a newcomer.
FIRST_DEVIATION = 350.0  # Glicko's deviation for a newcomer.
_Q = math.log(10) / 400


def _forecast(lead: Any, deviation: Any, other_deviation: Any) -> tuple[Any, Any, Any]:
    """Return g, the expected result E and the new deviation of equation 3, before the vote is known."""
    g = (1 + 3 * (_Q * other_deviation / math.pi) ** 2) ** -0.5
    expected = 1 / (1 + 10 ** (-g * lead / 400))
    return g, expected, (deviation**-2 + (_Q * g) ** 2 * expected * (1 - expected)) ** -0.5


class Glicko:
    """The `ratings` and `deviations`, each (count,), of images 0 to count - 1, from votes on pairs.

    Equation 3 of Ponomarenko et al., 2021, from a rating of 1500 and a deviation of 350.

    Args:
        scenes: a label for each image. Pairs are then chosen within a scene; None is never paired.
        seed: it decides ties, and the order within a pair.

    Examples:
        >>> glicko = enhtorch.study.Glicko(2)
        >>> glicko.vote(winner=0, loser=1)
        >>> glicko.ratings.round()
        array([1662., 1338.])
    """

    def __init__(self, count: int, scenes: Sequence[Hashable] | None = None, seed: int | None = None) -> None:
        if scenes is not None and len(scenes) != count:
            raise InputError(f"scenes has {len(scenes)} labels for {count} images")
        self.ratings, self.deviations = np.full(count, FIRST_RATING), np.full(count, FIRST_DEVIATION)
        self.votes = np.zeros(count, int)
        self._random = np.random.default_rng(seed)
        members: dict[Hashable, list[int]] = {}
        for image, scene in enumerate([0] * count if scenes is None else scenes):
            members.setdefault(scene, []).append(image)
        self._groups = [
            np.array(group) for scene, group in members.items() if scene is not None and len(group) > 1
        ]
        self._gains: list[Array] = []
        self._stale = np.ones(count, bool)

    @property
    def has_pairs(self) -> bool:
        return bool(self._groups)

    def vote(self, winner: int, loser: int) -> None:
        """Record a vote. Both images update from their values before it."""
        if winner == loser or not (0 <= winner < len(self.votes) and 0 <= loser < len(self.votes)):
            raise InputError(
                f"a vote needs two different images below {len(self.votes)}, not {winner} and {loser}"
            )
        before = {
            image: (float(self.ratings[image]), float(self.deviations[image])) for image in (winner, loser)
        }
        for image, other, result in ((winner, loser, 1), (loser, winner, 0)):
            (rating, deviation), (other_rating, other_deviation) = before[image], before[other]
            g, expected, deviation = _forecast(rating - other_rating, deviation, other_deviation)
            self.ratings[image] = rating + _Q * g * (result - expected) * deviation**2
            self.deviations[image] = deviation
            self.votes[image] += 1
            self._stale[image] = True

    def next_pair(self, avoid: Iterable[Pair] = (), busy: Collection[int] = ()) -> Pair:
        """Return the pair whose vote is expected to lower the two deviations most, in random order.

        While others remain, it holds no `busy` image, and is none of the pairs to `avoid`.
        """
        if not self.has_pairs:
            raise InputError("there is no pair to compare: no scene has two images")
        self._refresh_gains()
        avoid = list(avoid)
        choices = (self._best(*limits) for limits in ((avoid, busy), (avoid, ()), (avoid[:1], ()), ([], ())))
        return next(pair for pair in choices if pair is not None)

    def _refresh_gains(self) -> None:
        """Update the table of gains, in which a vote changes only two rows and two columns."""
        self._gains = self._gains or [
            np.empty((len(group), len(group)), np.float32) for group in self._groups
        ]
        for group, gains in zip(self._groups, self._gains):
            ratings, deviations = self.ratings[group], self.deviations[group]
            for i in np.flatnonzero(self._stale[group]):
                lead = ratings[i] - ratings
                after = _forecast(lead, deviations[i], deviations)[2]
                other = _forecast(-lead, deviations, deviations[i])[2]
                gains[i] = gains[:, i] = (deviations[i] - after) + (deviations - other)
                gains[i, i] = 0
        self._stale[:] = False

    def _best(self, avoid: list[Pair], busy: Collection[int]) -> Pair | None:
        free = np.ones(len(self.votes), bool)
        free[list(busy)] = False
        banned: dict[int, list[int]] = {}
        for first, second in avoid:
            banned.setdefault(first, []).append(second)
            banned.setdefault(second, []).append(first)

        def allowed(group: Array, gains: Array, row: int) -> Array:
            return gains[row] * (free[group] & ~np.isin(group, banned.get(group[row], [])))

        # A row's maximum is an upper bound for it, so rows are tried from the highest down.
        places = [(g, row) for g, group in enumerate(self._groups) for row in range(len(group))]
        bounds = np.concatenate(
            [gains.max(1) * free[group] for group, gains in zip(self._groups, self._gains)]
        )
        best, pair = 0.0, None
        for place in np.lexsort((self._random.random(len(bounds)), -bounds)):
            if bounds[place] <= best:
                break
            g, row = places[place]
            gains = allowed(self._groups[g], self._gains[g], row)
            if gains.max() > best:
                best = gains.max()
                pair = self._groups[g][[row, self._random.choice(np.flatnonzero(gains == best))]]
        if pair is None:
            return None
        first, second = self._random.permutation(pair).tolist()
        return first, second

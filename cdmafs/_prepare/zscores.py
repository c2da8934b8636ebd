"""Winsorised z-scores, so that neither a column's unit nor a few of its values matter."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from cdmafs._compute.chunks import Chunk, Chunks
from cdmafs._core.arrays import or_one
from cdmafs._core.types import Floats

# Each round shrinks a lone outlier by about n / 8, so this many tame any code for "missing".
_MOST_ROUNDS = 6


@dataclass(frozen=True)
class ZScores:
    """Each column's limits, and its mean and standard deviation within them."""

    lows: Floats
    highs: Floats
    means: Floats
    deviations: Floats

    @classmethod
    def fit(cls, dense: Floats, limits: Floats, n_threads: int) -> "ZScores":
        """Clip each column at its limit, in mean absolute deviations from its mean."""
        width = dense.shape[1]
        fitted = np.repeat([[-np.inf], [np.inf], [0], [1]], width, axis=1)
        fitted[2], columns = (
            _average(dense, cls(*fitted), lambda z: [z], n_threads)[0],
            np.arange(width),
        )
        for _ in range(_MOST_ROUNDS):
            part = dense if len(columns) == width else dense[:, columns]
            lows, highs, centers, _ = fitted[:, columns]
            centered = cls(lows, highs, centers, np.ones(len(columns)))
            spreads = or_one(_average(part, centered, lambda z: [np.abs(z)], n_threads)[0])
            reach = limits[columns] * spreads
            lows, highs = np.maximum(lows, centers - reach), np.minimum(highs, centers + reach)
            scaled = cls(lows, highs, centers, spreads)
            shifts, squares = _average(part, scaled, lambda z: [z, z * z], n_threads)
            deviations = spreads * np.sqrt(np.maximum(squares - shifts**2, 0))
            fitted[:, columns] = lows, highs, centers + shifts * spreads, or_one(deviations)
            # A gross outlier drags its column's mean, and sets its own limit. The other values
            # then lie together, to one side, and the column is clipped again about its new mean.
            if not len(columns := columns[np.abs(shifts) > 1 / 4]):
                break
        return cls(*fitted)

    def __call__(self, dense: Floats, n_threads: int) -> Floats:
        """Return the z-scores, in float32."""
        scores = np.empty(dense.shape, np.float32)

        def write(chunk: Chunk) -> None:
            scores[chunk.rows] = self.of(chunk)

        Chunks(dense, n_threads).apply(write)
        return scores

    def of(self, chunk: Chunk) -> Floats:
        """Return a chunk's z-scores, in float64, which a column with a large offset needs."""
        z = np.maximum(chunk.values, self.lows, order="C")
        np.minimum(z, self.highs, out=z)
        z -= self.means
        z /= self.deviations
        return z


def _average(
    dense: Floats, scores: ZScores, terms: Callable[[Floats], list[Floats]], n_threads: int
) -> Floats:
    """Return each column's means of some terms in its z-scores."""

    def sums(chunk: Chunk) -> list[Floats]:
        shares = np.full(len(chunk.values), 1 / len(dense))
        return [chunk.column_sums(term, shares) for term in terms(scores.of(chunk))]

    return Chunks(dense, n_threads).sum(sums)

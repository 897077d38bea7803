"""The one pass over the data: all that ComBat needs is a count, mean and spread of each cell.

A cell is one feature in one batch.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from plexnorm.core.keys import Floats, Mask
from plexnorm.core.source import Measurements
from plexnorm.core.workspace import Partitions, ranges
from plexnorm.methods.combat.bayes import Cells
from plexnorm.methods.combat.covariates import Index

ROUNDING = 1e-20
"""A variance of log2 values below this is zero but for rounding."""


@dataclass(frozen=True)
class Part:
    """The log2 values of a range of features."""

    features: slice
    shape: tuple[int, int]
    """Of arrays by feature and batch."""
    cell: Index
    """Each value's place in such an array."""
    values: Floats
    sample: pl.Series

    def count(self, cell: Index) -> Index:
        return np.bincount(cell, minlength=self.shape[0] * self.shape[1]).reshape(self.shape)


def parts(data: Measurements, n_terms: int) -> Iterator[Part]:
    # A feature costs its rows, and its share of the arrays by batch and term.
    cost = data.feature_counts + (data.n_batches * (n_terms + 2) + 4 * n_terms**2) // 8
    part_of = ranges(cost, data.workspace.block_rows)
    batch = pl.lit(pl.Series(data.batch_of_sample)).gather("sample")
    with Partitions(data.chunks("log2"), "feature", part_of, data.workspace) as frames:
        for rows in frames:
            data.refuse_repeats(rows)
            first, last = rows.select(pl.min("feature"), last=pl.max("feature")).row(0)
            place = (pl.col("feature") - first).cast(pl.Int64) * data.n_batches + batch
            cell = rows.lazy().select(place).collect().to_series().to_numpy()
            shape = last - first + 1, data.n_batches
            yield Part(
                slice(first, last + 1), shape, cell, rows["value"].to_numpy(), rows["sample"]
            )


@dataclass(frozen=True)
class Moments:
    """By feature and batch."""

    n: Index
    mean: Floats
    squares: Floats

    @classmethod
    def of(cls, cell: Index, values: Floats, n: Index) -> "Moments":
        mean = np.bincount(cell, values, n.size) / np.maximum(n.ravel(), 1)
        deviation = mean.take(cell)
        deviation -= values
        squares = np.bincount(cell, np.square(deviation, out=deviation), n.size)
        return cls(
            n, mean.reshape(n.shape), squares.reshape(n.shape).astype(np.float64, copy=False)
        )

    def is_constant(self, batch_sizes: Index) -> Mask:
        """By feature: it has one value throughout, or in all the samples of a batch."""
        n, total = self.n, self.n.sum(axis=1)
        in_a_batch = (n > 1) & (n == batch_sizes) & (self.squares <= ROUNDING * n)
        overall = (n * self.mean).sum(axis=1) / np.maximum(total, 1)
        spread = (self.squares + n * (self.mean - overall[:, None]) ** 2).sum(axis=1)
        constant: Mask = in_a_batch.any(axis=1) | (total > 1) & (spread <= ROUNDING * total)
        return constant

    def cells(self, features: slice, level: Floats, present: Mask) -> Cells:
        """Still in log2 units: the standard deviations are known only after the pass."""
        feature, batch = (ids.astype(np.uint32) for ids in np.nonzero(present))
        feature += features.start
        n = self.n[present].astype(np.uint32)
        shift = np.where(n > 0, self.mean[present] - level[feature], np.nan)
        return Cells(batch, feature, n, shift, self.squares[present])

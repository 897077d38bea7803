"""Lays long rows out with channels as columns, the form in which iterations are fastest.

A strip is a set of samples of one batch, each in a slot. A row of the layout holds one feature's
values in one strip. A plex is a single strip; a large label-free batch is many.
"""

from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from plexnorm.core.keys import Ids, Mask
from plexnorm.core.source import Measurements

_WIDEST_PLEX = 40
_STRIP_OF_LARGE_BATCH = 16
_SMALL_TABLE = 20_000
"""Below this, planning an expression per slot costs more than the columns save."""


@dataclass(frozen=True)
class Layout:
    sample_at: NDArray[np.intp]
    """The sample in each slot of each strip, or -1."""
    batch_of_strip: Ids
    strip_of_sample: Ids
    slot_of_sample: Ids

    @classmethod
    def of(cls, data: Measurements, first: Mask | None) -> "Layout":
        """Samples in `first` take the first slots, so that work on them reads few columns."""
        used = np.flatnonzero(data.sample_counts)
        later = np.zeros(len(used), bool) if first is None else ~first[used]
        used = used[np.lexsort((later, data.batch_of_sample[used]))]
        batch = data.batch_of_sample[used]
        place = np.arange(len(used)) - np.searchsorted(batch, batch)
        width = int(place.max()) + 1
        if width > _WIDEST_PLEX:
            width = _STRIP_OF_LARGE_BATCH
        if data.n_values < _SMALL_TABLE:
            width = 1
        slot, strip = np.zeros((2, data.n_samples), np.uint32)
        slot[used] = place % width
        strip[used] = np.cumsum(place % width == 0) - 1
        sample_at = np.full((int(strip.max()) + 1, width), -1)
        sample_at[strip[used], slot[used]] = used
        return cls(sample_at, data.batch_of_sample[sample_at[:, 0]], strip, slot)

    @property
    def width(self) -> int:
        return int(self.sample_at.shape[1])

    @property
    def rows_are_cells(self) -> bool:
        """True where no batch has more than one strip."""
        return bool(np.all(np.diff(self.batch_of_strip) > 0))


@dataclass(frozen=True)
class Arranged:
    rows: pl.DataFrame
    """`strip`, `cell` and a column a slot, sorted by strip."""
    cell_feature: Ids
    cell_batch: Ids


def arrange(
    long: pl.DataFrame, layout: Layout, data: Measurements, first_cell: int, *, counting: bool
) -> Arranged:
    """Place the values of some whole features, or with `counting` the number of their rows."""
    first, last = long.select(pl.min("feature"), last=pl.max("feature")).row(0)
    span = last - first + 1
    strip_start = pl.Series(layout.strip_of_sample.astype(np.int64) * span - first)
    placed = long.lazy().select(
        code=pl.lit(strip_start).gather("sample") + pl.col("feature"),
        slot=pl.lit(pl.Series(layout.slot_of_sample)).gather("sample"),
    )
    code, slot = (column.to_numpy() for column in placed.collect().get_columns())
    codes, position = _distinct(code, len(layout.sample_at) * span)
    position += slot * np.intp(len(codes))

    # NumPy scatters in under half of Polars' time; the columns then wrap its buffer.
    size = layout.width * len(codes)
    if counting:
        flat = np.bincount(position, minlength=size).astype(np.float64)
        flat[flat == 0] = np.nan
    else:
        flat = np.full(size, np.nan)
        flat[position] = long["value"].to_numpy()
    columns = {str(n): values for n, values in enumerate(flat.reshape(layout.width, -1))}
    slots = pl.DataFrame(columns, nan_to_null=True)
    if not counting and size - sum(slots.null_count().row(0)) < long.height:
        data.refuse_repeats(long)

    strip, feature = np.divmod(codes, span)
    batch = layout.batch_of_strip[strip].astype(np.int64)
    cells, cell = _distinct(batch * span + feature, data.n_batches * span)
    rows = slots.with_columns(
        strip=pl.Series(strip, dtype=pl.UInt32), cell=pl.Series(cell + first_cell, dtype=pl.UInt32)
    )
    cell_batch, cell_feature = np.divmod(cells, span)
    return Arranged(rows, (cell_feature + first).astype(np.uint32), cell_batch.astype(np.uint32))


def _distinct(codes: NDArray[np.int64], bound: int) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """The sorted distinct codes, and the position of each code among them."""
    if bound > 4 * len(codes):
        return np.unique(codes, return_inverse=True)
    seen = np.zeros(bound, bool)
    seen[codes] = True
    return np.flatnonzero(seen), (np.cumsum(seen) - 1)[codes]

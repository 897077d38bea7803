"""Lays long rows out with channels as columns, the form in which iterations are fastest.

A strip is a set of samples of one batch, each in a slot. A row of the layout holds one feature's
values in one strip. A plex is a single strip; a large label-free batch is many.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl
from numpy.typing import NDArray

from plexnorm.core.keys import Ids, Mask
from plexnorm.core.source import Measurements

_Codes = NDArray[np.intp]
_Piece = tuple[_Codes, _Codes, pl.Series]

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
    rows_are_cells: bool
    """True where no batch has more than one strip."""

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
        batch_of_strip = data.batch_of_sample[sample_at[:, 0]]
        return cls(sample_at, batch_of_strip, strip, slot, bool(place.max() < width))

    @property
    def width(self) -> int:
        return int(self.sample_at.shape[1])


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
    strip_start = layout.strip_of_sample.astype(np.intp) * span - first

    def pieces() -> Iterator[_Piece]:
        # Short enough to stay in the cache. NumPy then scatters several times as fast as Polars.
        for piece in long.iter_slices(1 << 16):
            sample = piece["sample"].to_numpy().astype(np.intp)
            yield strip_start[sample] + piece["feature"].to_numpy(), sample, piece["value"]

    bound = len(layout.sample_at) * span
    codes, row_of = _distinct((code for code, _, _ in pieces()), bound, long.height)
    slot_start = layout.slot_of_sample.astype(np.intp) * len(codes)
    flat = np.full(layout.width * len(codes), 0.0 if counting else np.nan)
    for code, sample, values in pieces():
        position = row_of(code) + slot_start[sample]
        if counting:
            np.add.at(flat, position, 1.0)
        else:
            flat[position] = values.to_numpy()
    if counting:
        flat[flat == 0] = np.nan
    columns = {str(n): values for n, values in enumerate(flat.reshape(layout.width, -1))}
    slots = pl.DataFrame(columns, nan_to_null=True)
    if not counting and len(flat) - sum(slots.null_count().row(0)) < long.height:
        data.refuse_repeats(long)

    strip, feature = np.divmod(codes, span)
    batch = layout.batch_of_strip[strip]
    cell = np.arange(len(codes))
    if not layout.rows_are_cells:
        cell_codes = batch.astype(np.intp) * span + feature
        cells, cell_of = _distinct([cell_codes], data.n_batches * span, len(codes))
        cell, (batch, feature) = cell_of(cell_codes), np.divmod(cells, span)
    rows = slots.with_columns(
        strip=pl.Series(strip.astype(np.uint32)),
        cell=pl.Series((cell + first_cell).astype(np.uint32)),
    )
    return Arranged(rows, (feature + first).astype(np.uint32), batch.astype(np.uint32))


def _distinct(
    pieces: Iterable[_Codes], bound: int, count: int
) -> tuple[_Codes, Callable[[_Codes], _Codes]]:
    """The distinct ones of `count` codes below `bound`, sorted, and how to find one's position."""
    if bound > 4 * count:
        codes = pl.Series(np.concatenate(list(pieces))).unique().sort().to_numpy()
        return codes, codes.searchsorted
    seen = np.zeros(bound, bool)
    for piece in pieces:
        seen[piece] = True
    return np.flatnonzero(seen), (np.cumsum(seen) - 1).take

"""One value for each feature and sample, from repeated spectra and from fractions."""

import polars as pl

from plexnorm.io.grid import LINE
from plexnorm.io.samples import ORIGIN, SAMPLE
from plexnorm.io.spool import Spool

PARTITION_ROWS = 2_000_000
_MOST_PARTITIONS = 400  # each holds a file open


def summed(rows: pl.LazyFrame, height: int, folder: str | None, *, copied: bool) -> pl.LazyFrame:
    """Add up rows with the same feature and SAMPLE. A `copied` value counts once in a run."""
    count = min(1 + height // PARTITION_ROWS, _MOST_PARTITIONS)
    if count == 1:
        return _summed(rows, copied=copied).collect().lazy()
    # Grouping holds every group in memory, so features are dealt into partitions first.
    partitions: dict[int, Spool] = {}
    dealt = rows.with_columns(partition=pl.col("feature").hash() % count)
    for block in dealt.collect_batches(chunk_size=500_000):
        for (number,), part in block.partition_by(
            "partition", as_dict=True, include_key=False
        ).items():
            partitions.setdefault(number, Spool(folder, count)).append(part)
    result = Spool(folder)
    for number in sorted(partitions):
        result.append(_summed(partitions.pop(number).finish(), copied=copied).collect())
    return result.finish()


def _summed(rows: pl.LazyFrame, *, copied: bool) -> pl.LazyFrame:
    value, rows = pl.col("intensity"), rows.drop(LINE)

    def grouped(frame: pl.LazyFrame, by: str, combined: pl.Expr) -> pl.LazyFrame:
        others = pl.exclude("intensity").first(ignore_nulls=True)
        return frame.group_by("feature", by, maintain_order=True).agg(others, combined)

    if copied:
        rows = grouped(rows, ORIGIN, value.max())
    return grouped(rows.drop(ORIGIN), SAMPLE, pl.when(value.count() > 0).then(value.sum()))

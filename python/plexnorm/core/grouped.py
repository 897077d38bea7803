"""A statistic by group, for arrays of effects. NaN is missing."""

from typing import Literal

import numpy as np
import polars as pl

from plexnorm.core.keys import Floats, Ids

Statistic = Literal["count", "sum", "mean", "median", "min"]


def blank(size: int, statistic: Statistic) -> Floats:
    """The statistic of groups without a value."""
    return np.full(size, 0.0 if statistic in ("count", "sum") else np.nan)


def reduction(names: str | list[str], statistic: Statistic) -> pl.Expr:
    reduced: pl.Expr = getattr(pl.col(names), statistic)()
    return reduced


def fill_by_group(result: Floats, rows: pl.LazyFrame, statistic: Statistic) -> None:
    """Write the statistic of `value` at each `group`."""
    found = rows.group_by("group").agg(reduction("value", statistic)).collect(engine="in-memory")
    result[found["group"].to_numpy()] = found["value"].to_numpy()


def fill_by_row(
    result: Floats, row: Ids, column: Ids, values: Floats, statistic: Statistic
) -> None:
    """Write the statistic of each row of a matrix that is given by its entries."""
    first, last, width = int(row.min()), int(row.max()), int(column.max()) + 1
    if (last - first + 1) * width > 4 * len(values):
        fill_by_group(
            result, pl.LazyFrame({"group": row, "value": values}, nan_to_null=True), statistic
        )
        return
    # Nearly full: sorting its rows takes a third of the time of a grouped median.
    matrix = np.full((last - first + 1, width), np.nan)
    matrix.reshape(-1)[(row - first).astype(np.intp) * width + column] = values
    count = width - np.isnan(matrix).sum(axis=1)
    if statistic == "median":
        matrix.sort(axis=1)
        rows = np.arange(len(matrix))
        found = (matrix[rows, (count - 1) // 2] + matrix[rows, count // 2]) / 2
    elif statistic == "min":
        found = np.fmin.reduce(matrix, axis=1)
    else:
        found = count if statistic == "count" else np.nansum(matrix, axis=1)
        if statistic == "mean":
            found = found / np.where(count > 0, count, np.nan)
    result[first : last + 1] = found

"""Log2 values near zero, where Float64 is finest.

A run that does not converge can magnify rounding errors 100,000 times. Setting a whole power of
two aside for each feature is exact, and makes those errors 16 times smaller.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from plexnorm.core.grid import Grid
from plexnorm.core.keys import Floats, Mask
from plexnorm.core.source import Measurements
from plexnorm.core.workspace import Partitions, computed


def small_logs(data: Measurements, first: Mask) -> tuple[Grid, Floats]:
    """The log2 values less each feature's magnitude, and those magnitudes."""
    largest, magnitude = np.ones(data.n_features), np.zeros(data.n_features)
    value = pl.col("value")

    def reduced(parts: Partitions) -> Iterator[pl.DataFrame]:
        for part in parts:
            found = computed(part.lazy().group_by("feature").agg(value.max()), part.height)
            largest[found["feature"].to_numpy()] = found["value"].to_numpy()
            if data.columns.scale == "log2":
                magnitude[:] = np.floor(largest)
                logs = value - pl.lit(pl.Series(magnitude)).gather("feature")
            else:
                magnitude[:] = np.frexp(largest)[1] - 1
                logs = (value / pl.lit(pl.Series(np.exp2(magnitude))).gather("feature")).log(2)
            yield computed(part.lazy().with_columns(logs), part.height)

    with data.partitions("feature", data.columns.scale) as parts:
        return Grid.of_rows(data, reduced(parts), first), magnitude

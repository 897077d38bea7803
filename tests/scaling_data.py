"""The study that tests/expected/scaling.R simulated, with limma's and edgeR's results."""

from functools import cache
from pathlib import Path

import polars as pl

FOLDER = Path(__file__).parent / "expected"


@cache
def from_r(name="scaling"):
    return pl.read_csv(FOLDER / f"{name}.csv", infer_schema_length=None)


def study(values):
    """`values` is "complete", "gaps", "ties" or "sparse"."""
    return from_r().select("feature", "sample", "group", intensity=values)


def long(**samples):
    """A table from each sample's values, which are those of the features 0, 1, 2 and so on."""
    rows = [(n, name, value) for name, values in samples.items() for n, value in enumerate(values)]
    schema = {"feature": pl.Int64, "sample": pl.String, "intensity": pl.Float64}
    return pl.DataFrame(rows, schema=schema, orient="row")

"""The curves of a loess fit as a table, and an expression that reads them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from plexnorm.core.correction import Rows
from plexnorm.core.keys import Floats

Curve = tuple[Floats, Floats]
"""The knots, and the bias at each."""

PROFILES = {"cycle": pl.Int64, "log2_mean": pl.Float64}
CURVES = {**PROFILES, "bias": pl.Float64}

_BINS = 128
"""Of any three knots of a curve, the outer two are more than 1% of its range apart."""


def curve_table(curves: Mapping[int, list[Curve]]) -> pl.DataFrame:
    listed = [
        (sample, cycle, *curve)
        for sample, cycles in curves.items()
        for cycle, curve in enumerate(cycles, start=1)
    ]
    schema = {"sample": pl.UInt32, **CURVES}
    if not listed:
        return pl.DataFrame(schema=schema)
    samples, cycles, knots, biases = zip(*listed, strict=True)
    sizes = list(map(len, knots))
    keys = [np.repeat(samples, sizes), np.repeat(cycles, sizes)]
    columns = [*keys, np.concatenate(knots), np.concatenate(biases)]
    return pl.DataFrame(dict(zip(schema, columns, strict=True)), schema=schema)


def bias(rows: Rows, cycles: int) -> pl.Expr:
    """The sum of the row's curves, each at its feature's mean; flat beyond a curve's ends."""
    # Looked up for the check that the fit knows the row's keys.
    rows.effect("samples", "n_values")
    rows.effect("features", "n_values")
    if rows.table("curves").is_empty():
        return pl.lit(None, pl.Float64)
    return pl.sum_horizontal((_curve(rows, n + 1) for n in range(cycles)), ignore_nulls=False)


def _curve(rows: Rows, cycle: int) -> pl.Expr:
    profile = rows.table("profiles").filter(cycle=cycle)
    means = np.full(rows.count("feature"), np.nan)
    means[profile["feature"].to_numpy()] = profile["log2_mean"].to_numpy()
    knots = rows.table("curves").filter(cycle=cycle).sort("sample", "log2_mean")
    sample, x, y = (knots[name].to_numpy() for name in ("sample", "log2_mean", "bias"))

    is_last = np.r_[sample[1:] != sample[:-1], True]
    firsts, lasts = np.flatnonzero(np.r_[True, is_last[:-1]]), np.flatnonzero(is_last)
    following = np.where(is_last, np.inf, np.roll(x, -1))
    slope = (np.roll(y, -1) - y) / (following - x)

    # Polars' search_sorted does not stream. So each curve's range is cut into bins, which name
    # the last knot before them and are too narrow to hold more than two further ones.
    low, high = np.full((2, rows.count("sample")), np.nan)
    low[sample[firsts]], high[sample[firsts]] = x[firsts], x[lasts]
    knot_of_bin = np.zeros((len(low), _BINS + 1), np.uint32)
    for first, last in zip(firsts, lasts, strict=True):
        edges = np.linspace(x[first], x[last], _BINS + 1)
        knot_of_bin[sample[first]] = first + x[first + 1 : last + 1].searchsorted(edges, "right")

    own = rows.id("sample")
    start = _at(low, own)
    mean = rows.let(_at(means, rows.id("feature")).clip(start, _at(high, own)))
    bin_ = ((mean - start) * _at(_BINS / np.maximum(high - low, 1e-100), own)).cast(pl.Int64)
    knot = rows.let(_at(knot_of_bin.ravel(), own.cast(pl.Int64) * (_BINS + 1) + bin_))
    second = np.where(is_last, np.inf, np.roll(following, -1))
    passed = (mean >= _at(following, knot)).cast(pl.UInt32) + (mean >= _at(second, knot))
    knot = rows.let(knot + passed)
    return _at(y, knot) + _at(slope, knot) * (mean - _at(x, knot))


def _at(values: NDArray[Any], index: pl.Expr) -> pl.Expr:
    return pl.lit(pl.Series(values, nan_to_null=True)).gather(index)

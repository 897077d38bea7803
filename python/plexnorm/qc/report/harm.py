"""What a normalization may have done that the five metrics do not show."""

import copy
from dataclasses import dataclass

import numpy as np
import polars as pl

from plexnorm.core.errors import counted, listing
from plexnorm.core.keys import Floats
from plexnorm.qc.aggregates.sides import Sides
from plexnorm.qc.compare.judge import Judge, estimated_shift
from plexnorm.qc.compare.verdict import shift_in_words
from plexnorm.qc.metrics_study import Study


@dataclass(frozen=True)
class Harm:
    lost_samples: str | None = None
    erased_shift: str | None = None
    spread_kept: float = 1.0
    had_signal: bool = True
    is_untouched: bool = False


def harm_done(study: Study, sides: Sides) -> Harm:
    """`study` is of the table before, and both tables have the same features."""
    assert sides.after is not None
    values, _ = study.aligned(sides.after.frame, sides.after.roles["value"])
    usable, sample = ~np.isnan(values), study.rows["sample"].to_numpy()
    if not (usable & (study.condition >= 0)[sample]).any():
        return Harm()
    gone = np.setdiff1d(sample[study.is_study[sample]], sample[usable]).tolist()
    names = listing(map(study.data.keys.sample.show, gone), 8) if gone else ""
    judge = Judge(study, usable, None)
    is_told = any(
        fit.options.get(name) is not None for fit in sides.fits for name in ("anchors", "by")
    )
    return Harm(
        f"{counted(len(gone), 'sample')} lost all values: {names}" if gone else None,
        None if is_told else _erased_shift(study, values),
        judge.spread_kept(values[judge.gauge.judged])[1],
        judge.conditions_differ(),
        np.array_equal(values, judge.gauge.input),
    )


def _erased_shift(study: Study, values: Floats) -> str | None:
    shift, is_clear = estimated_shift(study)
    if shift is None or not is_clear:
        return None
    result = copy.copy(study)
    result.rows = study.rows.with_columns(value=pl.Series(values)).drop_nans("value")
    result._loadings = None
    left, _ = estimated_shift(result)
    if left is None or left[shift.argmax()] - left[shift.argmin()] >= np.ptp(shift) / 2:
        return None
    return shift_in_words(shift, study.conditions).replace("The", "the", 1)

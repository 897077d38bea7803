"""The trimmed mean of M values, after Robinson and Oshlack 2010, Genome Biol 11:R25."""

import math
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Annotated, Any, Unpack

import numpy as np
import polars as pl

from plexnorm.core.correction import Correction, Rows
from plexnorm.core.errors import DataError
from plexnorm.core.estimate import Estimate, Table, excluded_where
from plexnorm.core.keys import Floats, Mask, named_rows, pick
from plexnorm.core.method import method
from plexnorm.core.options import Common, Names, Number
from plexnorm.core.samplewise import Sample, SamplePasses
from plexnorm.core.source import Measurements, Source

Trim = Annotated[float, Number(at_least=0, at_most=0.5)]

_TIE = 1e-12
"""Numbers this close differ by rounding, which must not decide what is trimmed or chosen."""
_SAME_PROPORTIONS = 1e-6


def _scale(rows: Rows, options: Mapping[str, Any]) -> pl.Expr:
    return rows.minus(rows.effect("factors", "offset"))


@method(
    tables={
        "factors": Table(
            "sample", total=pl.Float64, factor=pl.Float64, offset=pl.Float64, chosen=pl.Boolean
        )
    },
    output=Correction(_scale),
)
def tmm(
    source: Source,
    *,
    reference_sample: Names = None,
    ratio_trim: Trim = 0.3,
    abundance_trim: Trim = 0.05,
    weighted: bool = True,
    **common: Unpack[Common],
) -> Estimate:
    """Scale each sample by the trimmed mean of its log ratios to one of the samples.

    Unlike a total, it is not moved by a minority of features that change, however abundant.

    Parameters
    ----------
    reference_sample
        The sample that all are compared with; give its batch first if its name recurs. By
        default the one whose upper quartile, as a share of its total, is the most typical.
    ratio_trim
        The share of features left out at each end of the log ratios (M).
    abundance_trim
        The share of features left out at each end of the mean log intensities (A).
    weighted
        Weigh each log ratio by its precision, as if intensities were counts.

    Examples
    --------
    >>> x, y = [100, 200, 300, 400, 500], [400, 800, 1200, 1600, 90000]
    >>> table = pl.DataFrame(
    ...     {"feature": list("abcde") * 2, "sample": list("xxxxxyyyyy"), "intensity": x + y}
    ... )
    >>> plexnorm.tmm(table).filter(feature="a")
    shape: (2, 3)
    ┌─────────┬────────┬───────────┐
    │ feature ┆ sample ┆ intensity │
    │ ---     ┆ ---    ┆ ---       │
    │ str     ┆ str    ┆ f64       │
    ╞═════════╪════════╪═══════════╡
    │ a       ┆ x      ┆ 200.0     │
    │ a       ┆ y      ┆ 200.0     │
    └─────────┴────────┴───────────┘
    """
    data = source.measurements()
    totals, quartiles, roots, log_factors = np.full((4, data.n_samples), np.nan)
    n_features = np.count_nonzero(data.feature_counts)

    def describe(samples: Iterator[Sample]) -> None:
        for sample in samples:
            totals[sample.id], roots[sample.id] = sample.values.sum(), np.sqrt(sample.values).sum()
            quartiles[sample.id] = _upper_quartile(sample.values, n_features)

    def compare(reference: _Reference, samples: Iterator[Sample]) -> None:
        for sample in samples:
            m, a, variance = reference.against(sample, totals[sample.id])
            weights = variance if weighted else None
            log_factors[sample.id] = _trimmed_mean(m, a, weights, ratio_trim, abundance_trim)

    with SamplePasses(data, "linear") as passes:
        passes.run(describe)
        if reference_sample is None:
            chosen = _most_typical(quartiles / totals, roots)
        else:
            chosen = _named_sample(data, reference_sample)
        passes.run(partial(compare, _Reference(passes.sample(chosen), data.n_features)))

    log_factors -= np.nanmean(log_factors)
    sizes = np.log2(totals) + log_factors
    factors = data.per_sample(
        total=totals,
        factor=np.exp2(log_factors),
        offset=sizes - np.nanmean(sizes),
        chosen=np.arange(data.n_samples) == chosen,
    )
    lost = data.sample_counts * np.isnan(sizes)
    reason = "sample shares no feature with the reference sample"
    return Estimate({"factors": factors}, excluded=[excluded_where(reason, "sample", lost)])


def _upper_quartile(values: Floats, n_features: int) -> float:
    """Among all the features, with zero for those that are missing."""
    below, share = divmod(0.75 * (n_features - 1), 1)
    place = int(below) - (n_features - len(values))
    if place < 0:
        return float(share * values.min()) if place == -1 else 0.0
    ordered = np.partition(values, place)
    return float(ordered[place] + (share and share * (ordered[place + 1 :].min() - ordered[place])))


def _most_typical(quartile_shares: Floats, roots: Floats) -> int:
    if np.nanmedian(quartile_shares) > 0:
        distance = np.abs(quartile_shares / np.nanmean(quartile_shares) - 1)
    else:  # Most samples lack most features: take the best covered.
        distance = 1 - roots / np.nanmax(roots)
    return int(np.argmax(distance <= np.nanmin(distance) + _TIE))


def _named_sample(data: Measurements, label: Any) -> int:
    parts = label[0] if len(label) == 1 and isinstance(label[0], list) else label
    key = data.columns.sample if len(parts) == len(data.columns.sample) else data.columns.sample_key
    named = np.zeros(data.n_samples, bool)
    if len(parts) == len(key):
        named = named_rows(pick(data.keys.sample.keys, key), [parts], "reference_sample")
    found = np.flatnonzero(named & (data.sample_counts > 0))
    if len(found) != 1:
        raise DataError(
            f"reference_sample must name one sample with values, and {'/'.join(map(str, parts))}"
            f" names {len(found)}. Check its name, and give its batch first if the name recurs."
        )
    return int(found[0])


class _Reference:
    def __init__(self, sample: Sample, n_features: int) -> None:
        self._shares = np.full(n_features, np.nan)
        self._total = sample.values.sum()
        self._shares[sample.features] = sample.values / self._total

    def against(self, sample: Sample, total: float) -> tuple[Floats, Floats, Floats]:
        """M, A and the variance of M, for the features that both samples have."""
        own, theirs = sample.values / total, self._shares.take(sample.features)
        shared = ~np.isnan(theirs)
        if not shared.all():
            own, theirs = own[shared], theirs[shared]
        variance = (1 / own - 1) / total + (1 / theirs - 1) / self._total
        own, theirs = np.log2(own), np.log2(theirs)
        return own - theirs, (own + theirs) / 2, variance


def _trimmed_mean(
    m: Floats, a: Floats, variance: Floats | None, ratio_trim: float, abundance_trim: float
) -> float:
    if not len(m):
        return math.nan
    kept = np.flatnonzero(_inside(m, ratio_trim) & _inside(a, abundance_trim))
    if not len(kept) or np.abs(m).max() < _SAME_PROPORTIONS:
        return 0.0
    if variance is None:
        return float(m.take(kept).mean())
    weights = 1 / variance.take(kept)
    return float((m.take(kept) * weights).sum() / weights.sum())


def _inside(values: Floats, trim: float) -> Mask:
    """True where the rank is in neither end. Ties share their mean rank, so go or stay together."""
    n, cut = len(values), math.floor(len(values) * trim)
    ordered = np.sort(values)
    low, high = ordered[cut], ordered[n - 1 - cut]
    edges = np.searchsorted(ordered, [low - _TIE, low + _TIE, high - _TIE, high + _TIE])
    low_rank, high_rank = (edges[::2] + edges[1::2] + 1) / 2
    return (values > (low - _TIE if low_rank >= cut + 1 else low + _TIE)) & (
        values < (high + _TIE if high_rank <= n - cut else high - _TIE)
    )

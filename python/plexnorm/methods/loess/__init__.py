"""Fast cyclic loess, after Ballman et al. 2004, Bioinformatics 20:2778."""

from collections.abc import Iterator, Mapping
from typing import Annotated, Any, Unpack

import numpy as np
import polars as pl

from plexnorm.core.correction import Correction, Rows
from plexnorm.core.estimate import Estimate, Table, excluded_where
from plexnorm.core.keys import Floats
from plexnorm.core.method import method
from plexnorm.core.options import Common, Count, Number
from plexnorm.core.progress import track
from plexnorm.core.samplewise import Sample, SamplePasses
from plexnorm.core.source import Measurements, Source
from plexnorm.methods.loess.curves import CURVES, PROFILES, Curve, bias, curve_table
from plexnorm.methods.loess.lowess import Lowess, neighbours

_FEWEST_NEIGHBOURS = 4
"""With fewer, a curve runs through every point, and the sample becomes the mean profile."""


def _remove_bias(rows: Rows, options: Mapping[str, Any]) -> pl.Expr:
    return rows.minus(bias(rows, options["cycles"]))


@method(
    tables={
        "samples": Table("sample", n_values=pl.Int64),
        "features": Table("feature", n_values=pl.Int64),
        "profiles": Table("feature", **PROFILES),
        "curves": Table("sample", **CURVES),
    },
    output=Correction(_remove_bias),
)
def loess(
    source: Source,
    *,
    span: Annotated[float, Number(above=0, at_most=1)] = 0.7,
    cycles: Count = 3,
    **common: Unpack[Common],
) -> Estimate:
    """Remove each sample's intensity-dependent bias against the mean profile of all samples.

    Parameters
    ----------
    span
        The share of a sample's values that each point of its curve rests on. Less follows the
        data more closely.
    cycles
        How often the mean profile and the curves are estimated in turn.

    Examples
    --------
    >>> x = [8.0, 10.0, 12.0, 14.0, 16.0, 18.0]
    >>> table = pl.DataFrame({"feature": list("abcdef"), "x": x}).with_columns(y=pl.col("x") * 1.5)
    >>> table = table.unpivot(index="feature", variable_name="sample", value_name="intensity")
    >>> plexnorm.loess(table, scale="log2").filter(pl.col("feature").is_in(["a", "f"]))
    shape: (4, 3)
    ┌─────────┬────────┬───────────┐
    │ feature ┆ sample ┆ intensity │
    │ ---     ┆ ---    ┆ ---       │
    │ str     ┆ str    ┆ f64       │
    ╞═════════╪════════╪═══════════╡
    │ a       ┆ x      ┆ 10.0      │
    │ f       ┆ x      ┆ 22.5      │
    │ a       ┆ y      ┆ 10.0      │
    │ f       ┆ y      ┆ 22.5      │
    └─────────┴────────┴───────────┘
    """
    data = source.measurements()
    with SamplePasses(data, "log2") as passes:
        state = _Cycles(data, passes, span)
        for _ in track(range(cycles), "cycles"):
            state.advance()
    profiles = [
        data.per_feature(cycle=np.full(data.n_features, n), log2_mean=profile)
        for n, profile in enumerate(state.profiles, start=1)
    ]
    lost = data.sample_counts * ~state.usable
    return Estimate(
        tables={
            "samples": data.per_sample(n_values=data.sample_counts),
            "features": data.per_feature(n_values=data.feature_counts),
            "profiles": pl.concat(profiles).sort("feature", "cycle"),
            "curves": curve_table(state.curves),
        },
        excluded=[excluded_where("sample has too few values for a curve", "sample", lost)],
    )


class _Cycles:
    """The values are never rewritten: each pass takes the earlier curves off them again."""

    def __init__(self, data: Measurements, passes: SamplePasses, span: float) -> None:
        self._passes, self._span, self._n_features = passes, span, data.n_features
        sizes = np.array([neighbours(span, count) for count in data.sample_counts])
        self.usable = sizes >= _FEWEST_NEIGHBOURS
        self.profiles: list[Floats] = []
        self.curves: dict[int, list[Curve]] = {int(n): [] for n in np.flatnonzero(self.usable)}
        self._sums, counts = sum(passes.results(self._add_up), np.zeros((2, data.n_features)))
        self._counts = np.where(counts, counts, np.nan)

    def advance(self) -> None:
        self.profiles.append(self._sums / self._counts)
        self._sums = sum(self._passes.results(self._fit_curves), np.zeros(self._n_features))

    def _add_up(self, samples: Iterator[Sample]) -> Floats:
        totals = np.zeros((2, self._n_features))
        for sample in (sample for sample in samples if self.usable[sample.id]):
            totals[0, sample.features] += sample.values
            totals[1, sample.features] += 1
        return totals

    def _fit_curves(self, samples: Iterator[Sample]) -> Floats:
        """Add a curve to each sample, and return the sums of what remains, by feature."""
        sums, values = np.zeros((2, self._n_features))
        features = None
        for sample in (sample for sample in samples if self.usable[sample.id]):
            # The channels of a plex often hold the same features, and then share a smoother.
            if features is None or not np.array_equal(features, sample.features):
                features = sample.features
                ordered = np.sort(features)
                ordered = ordered[np.argsort(self.profiles[-1][ordered], kind="stable")]
                *earlier, means = (profile[ordered] for profile in self.profiles)
                smoother = Lowess(means, self._span)
            values[features] = sample.values
            x = values[ordered]
            for profile, curve in zip(earlier, self.curves[sample.id], strict=True):
                x -= np.interp(profile, *curve)
            at_knots, fitted = smoother.fit(x - means)
            self.curves[sample.id].append((smoother.knots, at_knots))
            sums[ordered] += x - fitted
        result: Floats = sums
        return result

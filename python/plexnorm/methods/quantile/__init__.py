"""Quantile normalization, after Bolstad et al. 2003, Bioinformatics 19:185."""

from collections.abc import Iterator
from itertools import groupby
from typing import Literal, Unpack

import numpy as np
import polars as pl
from numpy.typing import NDArray

from plexnorm.core.estimate import Estimate, Table, excluded_where
from plexnorm.core.extension import Cohort
from plexnorm.core.groups import By, Groups, grouped_measurements
from plexnorm.core.keys import Floats, Mask
from plexnorm.core.method import method
from plexnorm.core.options import Common, Scale
from plexnorm.core.samplewise import Sample, SamplePasses
from plexnorm.core.source import Measurements, Source
from plexnorm.methods.quantile.ranking import Ranking, on_scale, scale_of, stretched
from plexnorm.methods.quantile.sorting import Sorter

_DISTRIBUTION = {"group": pl.Int64, "quantile": pl.Float64, "log2_value": pl.Float64}


def _onto_distribution(source: Source, cohort: Cohort) -> Estimate:
    """New samples are given the cohort's distribution for their group.

    Features that the cohort lacks are ranked like any other. A group that it lacks gets its
    distribution from the new samples, and keeps it from then on.
    """
    data, groups = grouped_measurements(source, cohort.options["by"])
    points = cohort.table("distribution")
    saved = points.filter(points.to_series(-2) == 0)
    numbers = saved.to_series(-3).gather(groups.rows_in(saved, 3)).fill_null(0).to_numpy()
    scale = scale_of(cohort.options["average"])
    found = _distributions(data, groups, Sorter.of(source), scale)
    added = {group: values for group, values in found.items() if not numbers[group]}
    return _estimate(data, groups, added, numbers, last_number=saved.height)


@method(
    tables={
        "samples": Table("sample", group=pl.Int64, n_values=pl.Int64),
        "distribution": Table("by", **_DISTRIBUTION),
    },
    output=Ranking(),
    extension=_onto_distribution,
)
def quantile(
    source: Source,
    *,
    by: By = None,
    average: Literal["geometric", "arithmetic"] = "geometric",
    **common: Unpack[Common],
) -> Estimate:
    """Give every sample the same distribution: the average of their sorted values.

    Tied values stay tied. A sample with missing values is spread over the whole distribution.

    Parameters
    ----------
    by
        Column, or list of columns, that puts each sample in a group. Each group gets a
        distribution of its own.
    average
        "geometric" averages and interpolates the log2 values, "arithmetic" the linear ones.

    Examples
    --------
    >>> table = pl.DataFrame(
    ...     {"feature": list("aabb"), "sample": list("xyxy"), "intensity": [100, 4000, 1000, 400]}
    ... )
    >>> plexnorm.quantile(table)
    shape: (4, 3)
    ┌─────────┬────────┬───────────┐
    │ feature ┆ sample ┆ intensity │
    │ ---     ┆ ---    ┆ ---       │
    │ str     ┆ str    ┆ f64       │
    ╞═════════╪════════╪═══════════╡
    │ a       ┆ x      ┆ 200.0     │
    │ a       ┆ y      ┆ 2000.0    │
    │ b       ┆ x      ┆ 2000.0    │
    │ b       ┆ y      ┆ 200.0     │
    └─────────┴────────┴───────────┘
    """
    data, groups = grouped_measurements(source, by)
    scale = scale_of(average)
    distributions = _distributions(data, groups, Sorter.of(source), scale)
    return _estimate(data, groups, distributions, np.zeros(len(groups), int), last_number=0)


def _is_ranked(data: Measurements) -> Mask:
    """A single value has no place between the ends of a distribution."""
    return data.sample_counts > 1


def _distributions(
    data: Measurements, groups: Groups, sorter: Sorter, scale: Scale
) -> dict[int, Floats]:
    """For each group, in log2: its samples' mean quantiles, as many as it has features."""
    ranked = _is_ranked(data)
    sizes = _count_features(data, groups, sorter.passes)

    def sum_sorted(samples: Iterator[Sample]) -> dict[int, Floats]:
        # Samples of one length are summed first, so that they are stretched once.
        found: dict[int, Floats] = {}
        alike = groupby(
            (sample for sample in samples if ranked[sample.id]),
            lambda sample: (int(groups.of_sample[sample.id]), len(sample.values)),
        )
        for (group, length), run in alike:
            total = np.zeros(length)
            for sample in run:
                total += on_scale(sorter.sorted_values(sample), data.columns.scale, scale)
            found[group] = found.get(group, 0) + stretched(total, sizes[group])
        return found

    sums: dict[int, Floats] = {}
    for found in sorter.passes.results(sum_sorted):
        sums |= {group: sums.get(group, 0) + total for group, total in found.items()}
    n_samples = np.bincount(groups.of_sample[ranked])
    return {
        group: on_scale(sums[group] / n_samples[group], scale, "log2") for group in sorted(sums)
    }


def _count_features(data: Measurements, groups: Groups, passes: SamplePasses) -> list[int]:
    ranked = _is_ranked(data)
    if len(groups) == 1 and not data.sample_counts[~ranked].any():
        return [int(np.count_nonzero(data.feature_counts))]
    bits = np.zeros((len(groups), (data.n_features + 7) // 8), np.uint8)

    def mark(samples: Iterator[Sample]) -> dict[int, NDArray[np.uint8]]:
        marks: dict[int, NDArray[np.uint8]] = {}
        usable = (sample for sample in samples if ranked[sample.id])
        for group, run in groupby(usable, lambda sample: int(groups.of_sample[sample.id])):
            seen = np.zeros(data.n_features, bool)
            for sample in run:
                seen[sample.features] = True
            packed = np.packbits(seen)
            marks[group] = marks.get(group, packed) | packed
        return marks

    for marks in passes.results(mark):
        for group, seen in marks.items():
            bits[group] |= seen
    return [int(np.bitwise_count(row).sum()) for row in bits]


def _estimate(
    data: Measurements,
    groups: Groups,
    distributions: dict[int, Floats],
    numbers: NDArray[np.int64],
    last_number: int,
) -> Estimate:
    """The two tables refer to a group by number. Those of `distributions` get the next ones."""
    numbers = numbers.copy()
    numbers[list(distributions)] = last_number + 1 + np.arange(len(distributions))
    ranked = _is_ranked(data)
    samples = data.per_sample(
        group=np.where(ranked, numbers[groups.of_sample], np.nan), n_values=data.sample_counts
    )
    values = list(distributions.values())
    ids = np.repeat(np.array(list(distributions), np.uint32), np.array(list(map(len, values)), int))
    points = {
        "group": numbers[ids],
        "quantile": np.concatenate([[], *(np.linspace(0, 1, len(each)) for each in values)]),
        "log2_value": np.concatenate([[], *values]),
    }
    lost = data.sample_counts * ~ranked
    return Estimate(
        tables={
            "samples": samples.cast({"group": pl.Int64}),
            "distribution": groups.table(ids, pl.DataFrame(points, schema=_DISTRIBUTION)),
        },
        excluded=[excluded_where("sample has a single value", "sample", lost)],
    )

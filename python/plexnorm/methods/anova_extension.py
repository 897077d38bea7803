"""New batches for an ANOVA: least squares with the cohort's feature effects held fixed."""

import numpy as np

from plexnorm.core.estimate import Estimate, excluded_where
from plexnorm.core.extension import Cohort
from plexnorm.core.keys import Floats
from plexnorm.core.source import Measurements, Source


def against_feature_effects(source: Source, cohort: Cohort) -> Estimate:
    data = source.measurements()
    b = cohort.per_feature(data, "feature_effects", "effect")
    a = _mean_residual(data, "sample", "feature", b)
    # Features that are new to the cohort join it, and have no say in the sample effects.
    new_b = _mean_residual(data, "feature", "sample", a)
    unlinked = data.sample_counts * np.isnan(a)
    return Estimate(
        tables={
            "sample_effects": data.per_sample(effect=a),
            "feature_effects": data.per_feature(effect=new_b),
        },
        excluded=[excluded_where("sample shares no feature with the cohort", "sample", unlinked)],
    )


def _mean_residual(data: Measurements, role: str, other: str, effects: Floats) -> Floats:
    """By `role`, the mean of the log2 values less the known effects of `other`."""
    size = len(data.keys[role])
    sums, counts = np.zeros((2, size))
    for chunk in data.chunks("log2"):
        residuals = chunk["value"].to_numpy() - effects[chunk[other].to_numpy()]
        known = ~np.isnan(residuals)
        ids = chunk[role].to_numpy()[known]
        sums += np.bincount(ids, residuals[known], size)
        counts += np.bincount(ids, minlength=size)
    means: Floats = sums / np.where(counts, counts, np.nan)
    return means

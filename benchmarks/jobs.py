"""The data and the calls that the benchmarks of the five methods share."""

import polars as pl

import plexnorm

METHODS = ("anova", "constand", "tampor", "pairwise", "weighted_ratios")
DUPLICATES = ("c01", "c02")
COLUMNS = ["feature", "sample", "batch", "reference", "intensity"]


def cohort(method, features, batches, channels, first_batch=1):
    """Seeded, with string keys, and 15% of the feature-plex cells missing."""
    size = {"features": features, "batches": batches, "channels": channels}
    size["first_batch"] = first_batch
    if method == "weighted_ratios":
        table = plexnorm.simulate(**size, references=2, proteins=features // 5)
        return table.select(*COLUMNS, "protein", "channel")
    if method == "pairwise":
        # It needs peptides that are in every sample, so its gaps are in two thirds of them.
        table = plexnorm.simulate(**size, missing=0).select(COLUMNS)
        gap = (_number("feature") % 3 > 0) & ((_number("feature") * 7 + _number("batch")) % 40 < 9)
        return table.filter(~gap).with_columns(modification=pl.lit("Phospho (S)"))
    return plexnorm.simulate(**size).select(COLUMNS)


def non_enriched(features, batches, channels, first_batch=1):
    """A fifth of the peptides, measured anew; half of those are phosphorylated."""
    table = plexnorm.simulate(
        features, batches, channels, first_batch=first_batch, missing=0, seed=1
    )
    modification = pl.when(_number("feature") % 2 == 0).then(pl.lit("Phospho (S)"))
    table = table.filter(_number("feature") % 5 == 0).select(COLUMNS)
    return table.with_columns(modification=modification.otherwise(pl.lit("Oxidation (M)")))


def _number(key):
    return pl.col(key).str.slice(1).cast(pl.Int64)


def options(method, tampor_iterations):
    return {
        "tampor": {"mode": "hybrid", "max_iterations": tampor_iterations, "tolerance": 0},
        "weighted_ratios": {"sample": "channel", "duplicates": DUPLICATES},
    }.get(method, {})

"""The first pass over a table: its features and samples, and whether its rows are usable."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from plexnorm.core import rules
from plexnorm.core.columns import Columns
from plexnorm.core.errors import DataError, ScaleWarning, listing, warn
from plexnorm.core.keys import Dictionary, Keys, pick, sort_order


@dataclass(frozen=True)
class Census:
    keys: Keys
    features: pl.DataFrame
    """`n_values` of each feature, in the order of the ids."""
    samples: pl.DataFrame
    """`batch`, `n_values` and the traits of each sample, in the order of the ids."""


def take_census(
    frame: pl.LazyFrame,
    columns: Columns,
    feature_key: Sequence[str],
    nullable: Sequence[str],
    traits: Mapping[str, pl.Expr],
) -> Census:
    value = pl.col("value")
    n_values = value.count().cast(pl.Int64).alias("n_values")
    feature = {f"feature{n}": columns.col(name) for n, name in enumerate(feature_key)}
    sample = {f"sample{n}": columns.col(name) for n, name in enumerate(columns.sample_key)}
    rows = frame.select(**feature, **sample, **traits, value=columns.values)
    features, samples = pl.collect_all(
        [
            rows.group_by(list(feature)).agg(n_values),
            rows.group_by(*sample, *traits).agg(
                n_values, smallest=value.min(), largest=value.max(), total=value.sum()
            ),
        ]
    )
    features = features[sort_order(features.select(list(feature)))]
    samples = samples[sort_order(samples.select(list(sample)))]
    feature_keys = _renamed(features, feature_key)
    sample_keys = _renamed(samples, columns.sample_key)

    for key in (*feature_keys.get_columns(), *sample_keys.get_columns()):
        if key.has_nulls() and key.name not in nullable:
            is_null = columns.col(key.name).is_null()
            raise _with_row(rules.NULL_KEY, frame, columns, key.name, is_null)
    _check_traits(samples.select(list(traits)), sample_keys)
    _check_values(samples, frame, columns)

    batches = Dictionary.of(pick(sample_keys, columns.batch))
    keys = Keys(Dictionary(feature_keys), Dictionary(sample_keys), batches)
    return Census(
        keys,
        features.select("n_values"),
        samples.select("n_values", *traits).with_columns(batch=keys.batch_of_sample()),
    )


def _renamed(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    return pl.DataFrame([frame.to_series(n).alias(name) for n, name in enumerate(names)])


def _with_row(
    message: str, frame: pl.LazyFrame, columns: Columns, culprit: str, condition: pl.Expr
) -> DataError:
    names = dict.fromkeys([*columns.feature, *columns.sample_key, culprit, columns.value])
    row = frame.filter(condition).select(map(columns.col, names)).head(1).collect()
    return DataError(f"{message}{rules.show_row(row.row(0, named=True))}.")


def _check_traits(traits: pl.DataFrame, sample_keys: pl.DataFrame) -> None:
    """The samples were grouped with their traits, so one with two values appears twice."""
    repeated = sample_keys.is_duplicated()
    if not repeated.any():
        return
    first = repeated.arg_true()[0]
    shown = rules.show_row(sample_keys.row(first, named=True))
    for trait in traits.get_columns():
        values = trait.slice(first, 2).unique().sort()
        if len(values) == 1:
            continue
        if trait.name == "reference":
            raise DataError(
                f"A sample is marked both reference and not: {shown}. Mark all its rows alike,"
                " or name the batch column if the sample's name recurs in several batches."
            )
        raise DataError(
            f"A sample has more than one {trait.name} ({listing(values)}): {shown}."
            " Give all its rows the same."
        )


def _check_values(samples: pl.DataFrame, frame: pl.LazyFrame, columns: Columns) -> None:
    extremes = pl.concat([samples["smallest"], samples["largest"].alias("smallest")]).to_frame()
    if extremes.select(rules.is_bad_value(pl.first(), columns.scale).any()).item():
        bad = rules.is_bad_value(columns.values, columns.scale)
        raise _with_row(rules.BAD_VALUE[columns.scale], frame, columns, columns.value, bad)
    count, total, largest = samples.select(pl.sum("n_values", "total"), pl.max("largest")).row(0)
    if count and columns.scale == "linear" and rules.looks_logged(total / count, largest):
        warn(
            f"The values of {columns.value!r} look like logarithms (mean {total / count:.3g},"
            f" largest {largest:.3g}) but are read as linear. If they are log2, pass scale='log2'.",
            ScaleWarning,
        )

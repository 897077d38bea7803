"""The first pass over a table: its features and samples, and whether its rows are usable."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass

import polars as pl

from plexnorm.core import rules
from plexnorm.core.columns import Columns
from plexnorm.core.errors import DataError, ScaleWarning, listing, warn
from plexnorm.core.keys import Dictionary, Keys, pick, sort_order
from plexnorm.core.workspace import computed


@dataclass(frozen=True)
class Census:
    keys: Keys
    features: pl.DataFrame
    """`n_values` of each feature, in the order of the ids."""
    samples: pl.DataFrame
    """`batch`, `n_values` and the traits of each sample, in the order of the ids."""


# For each: how it is taken of a piece's values, and how the pieces' results are combined.
_STATISTICS = {
    "n_values": (pl.count("value").cast(pl.Int64), pl.sum),
    "smallest": (pl.min("value"), pl.min),
    "largest": (pl.max("value"), pl.max),
    "total": (pl.sum("value"), pl.sum),
}


class _Tally:
    """Statistics by key, gathered piece by piece."""

    def __init__(self, keys: list[str], statistics: list[str]) -> None:
        self._keys = keys
        self._statistics = {name: _STATISTICS[name] for name in statistics}
        self._found: list[pl.DataFrame] = []

    def add(self, rows: pl.LazyFrame, n_rows: int) -> None:
        statistics = {name: of_values for name, (of_values, _) in self._statistics.items()}
        self._found.append(computed(rows.group_by(self._keys).agg(**statistics), n_rows))
        if sum(frame.height for frame in self._found[1:]) > self._found[0].height:
            self._found = [self.total()]

    def total(self) -> pl.DataFrame:
        if len(self._found) == 1:
            return self._found[0]
        combined = [combine(name) for name, (_, combine) in self._statistics.items()]
        return pl.concat(self._found).group_by(self._keys).agg(combined)


def take_census(
    frame: pl.LazyFrame,
    pieces: Callable[[pl.LazyFrame], Iterable[tuple[pl.LazyFrame, int]]],
    columns: Columns,
    feature_key: Sequence[str],
    nullable: Sequence[str],
    traits: Mapping[str, pl.Expr],
) -> Census:
    """`pieces` cuts a projection of `frame` into plans of bounded size, with their row counts."""
    feature = {f"feature{n}": columns.col(name) for n, name in enumerate(feature_key)}
    sample = {f"sample{n}": columns.col(name) for n, name in enumerate(columns.sample_key)}
    rows = frame.select(**feature, **sample, **traits, value=columns.values)
    by_feature = _Tally(list(feature), ["n_values"])
    by_sample = _Tally([*sample, *traits], list(_STATISTICS))
    # In pieces: a streaming group_by over many keys holds on to most of the rows until it ends.
    for piece, n_rows in pieces(rows):
        by_feature.add(piece, n_rows)
        by_sample.add(piece, n_rows)
    features, samples = by_feature.total(), by_sample.total()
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
    return pl.DataFrame({name: frame.to_series(n) for n, name in enumerate(names)})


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

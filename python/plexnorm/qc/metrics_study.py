"""A table as the checks and metrics see it: numbered log2 values, and what each sample is."""

import inspect
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Annotated, Any, TypedDict, TypeVar

import numpy as np
import polars as pl
from numpy.typing import NDArray

from plexnorm.core.columns import Columns, Data, Frame, as_frame
from plexnorm.core.declaration import _require_columns
from plexnorm.core.errors import OptionError, did_you_mean, listing
from plexnorm.core.keys import Dictionary, Floats, Mask
from plexnorm.core.options import (
    DEFAULT_REFERENCE,
    Column,
    ColumnName,
    IfPresent,
    OptionalColumn,
    Reference,
    Scale,
)
from plexnorm.core.signature import _options, _parameter_section
from plexnorm.core.source import Measurements, Source
from plexnorm.core.workspace import Workspace

MOST_VALUES = 4_000_000
"""A larger table is measured on evenly spaced features that hold about this many values."""
_FEWEST_FEATURES = 500

Codes = NDArray[np.intp]
Function = TypeVar("Function", bound=Callable[..., Any])


class Roles(TypedDict, total=False):
    """The keywords that name a table's columns.

    Parameters
    ----------
    feature
        Column, or list of columns, that names the protein, peptide, site or spectrum.
    sample
        Column, or list of columns, that names the channel or run within its batch.
    batch
        Column that names the plex, plate or cohort. By default the column ``batch`` if there
        is one; None for no batches.
    value
        Column that holds the quantity.
    scale
        The scale of the values.
    reference
        Column that is true for pooled or bridge samples; in Python also an expression. By
        default the column ``reference`` if there is one.
    condition
        Column whose value is the same for replicates. By default the column ``condition`` if
        there is one; None for no conditions.
    """

    feature: Annotated[str | Sequence[str], ColumnName(several=True)]
    sample: Annotated[str | Sequence[str], ColumnName(several=True)]
    batch: OptionalColumn
    value: Column
    scale: Scale
    reference: Reference
    condition: OptionalColumn


ROLES = _options(
    Roles,
    {
        "feature": "feature",
        "sample": "sample",
        "batch": IfPresent("batch"),
        "value": "intensity",
        "scale": "linear",
        "reference": DEFAULT_REFERENCE,
        "condition": IfPresent("condition"),
    },
)


def takes_roles(function: Function) -> Function:
    """Spell out the column keywords where the docstring has a line `**roles`."""
    documented = inspect.getdoc(function) or ""
    function.__doc__ = documented.replace("**roles", _parameter_section(Roles))
    return function


def resolve(schema: pl.Schema, given: Mapping[str, Any]) -> dict[str, Any]:
    """Every role, checked against the table; a default column that is absent becomes None."""
    for name in given:
        if name not in ROLES:
            raise OptionError(
                f"There is no option {name!r}.{did_you_mean(name, ROLES)}"
                f" The columns are named by: {listing(ROLES)}."
            )
    roles = {name: each.check(given.get(name, each.default)) for name, each in ROLES.items()}
    for name, column in roles.items():
        if isinstance(column, IfPresent):
            roles[name] = str(column) if column in schema else None
    _require_columns(schema, {n: o for n, o in ROLES.items() if n != "scale"}, roles, None)
    return roles


def _opened(
    frame: Frame, roles: Mapping[str, Any], *, traits: bool
) -> tuple[Measurements, pl.LazyFrame]:
    """The numbered values, and the table in a form that gives the same rows at every pass."""
    columns = Columns.of(frame.collect_schema(), roles)
    wanted = {}
    if traits and roles["reference"] is not None:
        wanted["reference"] = columns.flag(roles["reference"])
    if traits and roles["condition"] is not None:
        name = columns.col(roles["condition"]).cast(pl.String)
        wanted["condition"] = pl.when(name.str.strip_chars() != "").then(name)
    with ExitStack() as unless_opened:
        workspace = unless_opened.enter_context(Workspace(None, None, in_memory=True))
        source = Source(frame, columns, workspace)
        data = Measurements(source, (), (), wanted)
        # A large lazy table is spilled, and its file must last as long as the numbers do.
        weakref.finalize(data, unless_opened.pop_all().close)
    return data, source.frame


class Study:
    """Samples are described by arrays, in the order of their ids."""

    def __init__(
        self,
        data: Data,
        given: Mapping[str, Any],
        *,
        most_values: int = MOST_VALUES,
        anchors: Sequence[Any] | None = None,
    ) -> None:
        self.frame = as_frame(data)
        self.roles = resolve(self.frame.collect_schema(), given)
        self.data, self.held = _opened(self.frame, self.roles, traits=True)
        samples, n_samples = self.data.samples, self.data.n_samples
        self.batch: Codes = self.data.batch_of_sample.astype(np.intp)
        self.has_values: Mask = self.data.sample_counts > 0
        self.reference: Mask = np.zeros(n_samples, bool)
        if "reference" in samples.columns:
            self.reference = samples["reference"].to_numpy() & self.has_values
        self.is_study: Mask = self.has_values & ~self.reference

        self.conditions: list[str] = []
        self.condition: Codes = np.where(self.is_study, 0, -1)
        """-1 for a sample that is not judged: a reference, or one of unknown condition."""
        if "condition" in samples.columns:
            named = samples.select(pl.when(pl.Series(self.is_study)).then("condition"))
            known = Dictionary.of(named.drop_nulls())
            if len(known):
                self.conditions = known.keys.to_series().to_list()
                self.condition = known.ids(named).cast(pl.Int64).fill_null(-1).to_numpy()

        self.chosen = evenly_spaced(self.data.feature_counts, most_values)
        self.anchors: Mask | None = None
        if anchors is not None:
            self.anchors = self.data.features_named(anchors, "anchors")
            self.chosen |= self.anchors
        self.rows = self._gathered(self.data.chunks("log2"))
        """`feature`, `sample` and log2 `value` of the chosen features; repeats are averaged."""
        self._loadings: Floats | None = None
        self.ignored_conditions: str | None = None
        """Why `settle_conditions` set them aside, if it did."""

    def settle_conditions(self) -> None:
        """Go on without conditions if they cannot serve to judge a normalization."""
        if not self.conditions:
            return
        counts = self.count_table()
        replicated = counts[:, counts.sum(axis=0) > 1]
        if not replicated.size:
            why = "none has replicates"
        elif replicated.shape[1] == 1 < counts.shape[1] and replicated.max() == 1:
            why = "only one has replicates, and never within a batch"
        elif counts.any(axis=1).sum() == 1 < len(np.unique(self.batch[self.is_study])):
            why = "they are filled in for only one of the batches"
        else:
            return
        self.ignored_conditions = f"The conditions were ignored, because {why}."
        self.conditions, self.condition = [], np.where(self.is_study, 0, -1)

    def _gathered(self, chunks: Iterator[pl.DataFrame]) -> pl.DataFrame:
        is_chosen = pl.lit(pl.Series(self.chosen)).gather("feature")
        none = pl.DataFrame(schema={"feature": pl.UInt32, "sample": pl.UInt32, "value": float})
        rows = pl.concat([none, *(chunk.filter(is_chosen) for chunk in chunks)])
        return rows.group_by("feature", "sample").agg(pl.mean("value")).sort("feature", "sample")

    def aligned(self, other: Data, value: str | None = None) -> tuple[Floats, int]:
        """Another table's log2 values for `rows`, and how many of all our values it has."""
        frame = as_frame(other)
        keys = {**self.roles, "reference": None, "condition": None}
        roles = resolve(frame.collect_schema(), keys | {"value": value or self.roles["value"]})
        theirs, _ = _opened(frame, roles, traits=False)
        ours = [
            pl.lit(self.data.keys[role].ids(theirs.keys[role].keys)).gather(role).alias(role)
            for role in ("feature", "sample")
        ]
        n_values = 0

        def renumbered() -> Iterator[pl.DataFrame]:
            nonlocal n_values
            for chunk in theirs.chunks("log2"):
                known = chunk.with_columns(ours).drop_nulls()
                n_values += known.height
                yield known

        rows = self._gathered(renumbered())
        found = self.rows.drop("value").join(
            rows, ["feature", "sample"], "left", maintain_order="left"
        )["value"]
        if filled_in := rows.height - found.count():
            n_values -= round(filled_in / self.chosen.mean())
        return found.to_numpy(), n_values

    def count_table(self) -> NDArray[np.intp]:
        """The number of judged samples of each batch (rows) and condition (columns)."""
        counts = np.zeros((self.data.n_batches, max(len(self.conditions), 1)), np.intp)
        judged = self.condition >= 0
        np.add.at(counts, (self.batch[judged], self.condition[judged]), 1)
        return counts

    def per_sample(self, rows: pl.LazyFrame, statistic: pl.Expr) -> Floats:
        found = rows.group_by("sample").agg(statistic.alias("found")).collect()
        result = np.full(self.data.n_samples, np.nan)
        result[found["sample"].to_numpy()] = found["found"].to_numpy()
        return result

    def deviations(self, rows: pl.DataFrame) -> pl.LazyFrame:
        """Each value less its feature's mean in the batch, where that has other values."""
        cell = "feature", pl.lit(pl.Series(self.batch)).gather("sample").alias("batch")
        value = pl.col("value")
        apart = pl.when(pl.len().over(cell) > 1).then(value - value.mean().over(cell))
        return rows.lazy().with_columns(value=apart).drop_nulls()

    def loadings(self) -> Floats:
        """How much each sample's values, or its anchors, lie above those of its batch, in log2."""
        if self._loadings is None:
            rows, loading = self.rows, np.zeros(self.data.n_samples)
            if self.anchors is not None:
                rows = rows.filter(pl.lit(pl.Series(self.anchors)).gather("feature"))
            # The second round corrects for the samples that a feature lacks.
            for _ in range(2):
                level = pl.col("value") - pl.lit(pl.Series(loading)).gather("sample")
                deviations = self.deviations(rows.with_columns(level))
                loading += np.nan_to_num(self.per_sample(deviations, pl.median("value")))
            self._loadings = loading
        return self._loadings


def evenly_spaced(counts: NDArray[np.int64], most: int) -> Mask:
    """The features, by their numbers of values, that make up about `most` values."""
    share = min(1.0, max(most / max(counts.sum(), 1), _FEWEST_FEATURES / max(len(counts), 1)))
    chosen: Mask = np.diff(np.floor(np.arange(len(counts) + 1) * share)) > 0
    return chosen

"""Executes a call on Polars: fit, then give the result within the memory budget."""

from collections.abc import Iterator
from contextlib import ExitStack
from dataclasses import replace
from typing import Protocol, Self

import numpy as np
import polars as pl

from plexnorm.core.columns import Columns, Frame, as_names
from plexnorm.core.declaration import Call
from plexnorm.core.estimate import EXCLUDED_KEYS, Estimate, Table, exclusion
from plexnorm.core.fit import Fit
from plexnorm.core.keys import beside
from plexnorm.core.options import COMMON_DEFAULTS, ColumnName
from plexnorm.core.source import NoValuesError, Source
from plexnorm.core.workspace import Workspace


class Run(Protocol):
    """One execution of a call by an engine, as a context manager."""

    def __init__(self, call: Call, *, fit_only: bool) -> None: ...

    @staticmethod
    def accept(call: Call) -> None:
        """Raise, before any data are read, if this engine cannot run the call."""

    def __enter__(self) -> Self: ...

    def __exit__(self, *_: object) -> object: ...

    @property
    def fit(self) -> Fit:
        """Computed on first use, which gives the fit's warnings."""

    def result(self) -> Iterator[pl.DataFrame]:
        """The result in pieces, of the schema that the method's output declares."""


class PolarsRun(ExitStack):
    def __init__(self, call: Call, *, fit_only: bool) -> None:
        super().__init__()
        self._call = call
        self._fit_only = fit_only
        self._workspace = self.enter_context(
            Workspace(
                call.options["memory_budget"],
                call.options["spill_folder"],
                in_memory=isinstance(call.frame, pl.DataFrame),
            )
        )
        # Not cached_property: its lock is shared by all instances on Python 3.11, and the steps
        # of a chain wait for each other in different threads.
        self._opened: Source | None = None
        self._fit: Fit | None = None

    @staticmethod
    def accept(call: Call) -> None:
        """Every method runs on Polars."""

    @property
    def _source(self) -> Source:
        if self._opened is None:
            table = self._call.frame, self._call.columns
            narrow = self._narrowed(*table) if self._fit_only else table
            self._opened = Source(*narrow, self._workspace)
        return self._opened

    def _narrowed(self, frame: Frame, columns: Columns) -> tuple[Frame, Columns]:
        """Only the columns that the options name, so that no others are read."""
        named = set()
        for name, option in self._call.declaration.options.items():
            if isinstance(option.kind, ColumnName):
                given = self._call.options[name]
                if isinstance(given, pl.Expr):
                    return frame, columns
                named.update(as_names(given))
        narrow = frame.select(columns.col(name) for name in columns.schema if name in named)
        return narrow, replace(columns, schema=narrow.collect_schema())

    @property
    def fit(self) -> Fit:
        if self._fit is None:
            self._fit = self._estimate()
        return self._fit

    def result(self) -> Iterator[pl.DataFrame]:
        return self._call.declaration.output.result(self.fit, self._call, self._source)

    def _estimate(self) -> Fit:
        call, declaration = self._call, self._call.declaration
        own = {name: value for name, value in call.options.items() if name not in COMMON_DEFAULTS}
        for name, table in call.further_tables.items():
            own[name] = Source(*self._narrowed(*table), self._workspace)
        try:
            estimate = declaration.estimator(self._source, **own)
        except NoValuesError:
            estimate = Estimate({name: self._empty(t) for name, t in declaration.tables.items()})
        data = self._source.measured
        assert data is not None
        empty = np.flatnonzero(data.sample_counts == 0)
        excluded = [exclusion("sample has no values", 0 * empty, sample=empty), *estimate.excluded]
        trail = self._empty(declaration.trail) if estimate.trail is None else estimate.trail
        fit = Fit(
            declaration,
            call.options,
            call.if_present,
            data.keys,
            estimate.tables,
            trail=data.keys.decode(trail, declaration.trail.keys),
            excluded=data.keys.decode(pl.concat(excluded), EXCLUDED_KEYS),
            iterations=estimate.iterations,
            converged=estimate.converged,
        )
        fit._warn()
        return fit

    def _empty(self, table: Table) -> pl.DataFrame:
        schema = self._call.columns.schema
        keys = (
            dict.fromkeys(table.keys, pl.UInt32())
            if table.is_coded
            else {name: schema[name] for name in self._call.key_names(table.keys)}
        )
        return beside(pl.DataFrame(schema=keys), pl.DataFrame(schema=table.columns))

"""Errors raised from inside a Polars plan, with no Python callback.

Polars has no expression that raises. A strict cast of a message to a number does, and shows the
message; `typed_errors` turns that back into the error that it names.
"""

import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import wraps
from typing import Any

import polars as pl

from plexnorm.core import errors

_MESSAGE = re.compile(r'values: \["plexnorm\.(\w+Error): (.*?)\."(?:, |\])', re.S)


def fail_where(
    condition: pl.Expr, error: type[errors.PlexnormError], message: str, row: Mapping[str, pl.Expr]
) -> pl.Expr:
    """True in every row, unless `condition` holds in one: then the query fails and shows `row`."""
    parts = [pl.lit(f"plexnorm.{error.__name__}: {message}")]
    for position, (name, value) in enumerate(row.items()):
        parts += [pl.lit(f"{', ' * (position > 0)}{name}=")]
        parts += [value.cast(pl.String).fill_null("null")]
    return pl.when(condition).then(pl.concat_str(*parts, pl.lit("."))).cast(pl.Int8).is_null()


@contextmanager
def typed_errors() -> Iterator[None]:
    try:
        yield
    except pl.exceptions.InvalidOperationError as failure:
        found = _MESSAGE.search(str(failure))
        if found is None or not hasattr(errors, found[1]):
            raise
        raise getattr(errors, found[1])(found[2] + ".") from None


class GuardedFrame(pl.LazyFrame):
    """A plain plan whose guards come out of `collect` and the sinks as plexnorm's errors."""

    @classmethod
    def of(cls, plan: pl.LazyFrame) -> pl.LazyFrame:
        guarded = plan.clone()
        guarded.__class__ = cls
        return guarded


def _with_typed_errors(name: str) -> Any:
    @wraps(getattr(pl.LazyFrame, name))
    def run(self: pl.LazyFrame, *args: Any, **kwargs: Any) -> Any:
        with typed_errors():
            return getattr(pl.LazyFrame, name)(self, *args, **kwargs)

    return run


for _name in ("collect", "sink_parquet", "sink_ipc", "sink_csv", "sink_ndjson"):
    setattr(GuardedFrame, _name, _with_typed_errors(_name))

"""A LazyFrame whose rows come from Python, so that a fit runs only when it is collected."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, TypeVar

import polars as pl
from polars.io.plugins import register_io_source

from plexnorm.core.errors import users_line, working_for
from plexnorm.core.keys import pick

Value = TypeVar("Value")

_memos: dict[int, dict[object, Any]] = {}
"""One for each run that is executing now, and so may be reading earlier steps of its chain."""


@contextmanager
def remembering(memo: dict[object, Any]) -> Iterator[None]:
    """While this holds, steps that run for the caller leave their fits in `memo`.

    A step reads a large input several times, and the step before it must not fit each time. The
    memo ends with the run, so the next `collect` fits the data as they are then.
    """
    _memos[id(memo)] = memo
    try:
        yield
    finally:
        del _memos[id(memo)]


def once_per_chain(key: object, compute: Callable[[], Value]) -> Value:
    known = [memo[key] for memo in list(_memos.values()) if key in memo]
    value: Value = known[0] if known else compute()
    for memo in list(_memos.values()):
        memo[key] = value
    return value


def deferred(
    name: str, schema: pl.Schema, pieces: Callable[[], Iterator[pl.DataFrame]]
) -> pl.LazyFrame:
    origin = users_line()

    def scan(
        columns: list[str] | None, predicate: pl.Expr | None, n_rows: int | None, _: int | None
    ) -> Iterator[pl.DataFrame]:
        remaining = pieces()
        while n_rows is None or n_rows > 0:
            with working_for(origin):
                piece = next(remaining, None)
            if piece is None:
                return
            if n_rows is not None:
                piece = piece.head(n_rows)
                n_rows -= piece.height
            if predicate is not None:
                piece = piece.filter(predicate)
            yield pick(piece, columns) if columns else piece

    return register_io_source(scan, schema=schema, is_pure=True, explain_name=f"plexnorm.{name}")

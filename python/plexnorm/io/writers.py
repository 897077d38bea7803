"""Results as files, written whole or not at all."""

import os
from collections.abc import Callable
from pathlib import Path

import polars as pl

from plexnorm.core.atomic import staged
from plexnorm.core.errors import FileError

Writer = Callable[[pl.LazyFrame, Path], object]

WRITERS: dict[str, Writer] = {
    ".parquet": lambda frame, path: frame.sink_parquet(path),
    ".arrow": lambda frame, path: frame.sink_ipc(path),
    ".ipc": lambda frame, path: frame.sink_ipc(path),
    ".feather": lambda frame, path: frame.sink_ipc(path),
    ".csv": lambda frame, path: frame.sink_csv(path),
    ".tsv": lambda frame, path: frame.sink_csv(path, separator="\t"),
    ".txt": lambda frame, path: frame.sink_csv(path, separator="\t"),
}


def writer_for(path: str | os.PathLike[str]) -> Writer:
    """The writer that the file's extension asks for."""
    name = Path(path).name.lower()
    for extension, writer in WRITERS.items():
        if name.endswith(extension):
            return writer
    raise FileError(
        f"Cannot tell how to write {path}. End its name in one of {', '.join(WRITERS)}."
    )


def write(frame: pl.LazyFrame | pl.DataFrame, path: str | os.PathLike[str]) -> None:
    """Write a table, in the format that the extension names."""
    writer = writer_for(path)
    with staged(path) as draft:
        try:
            writer(frame.lazy(), draft)
        except pl.exceptions.PolarsError as error:
            raise FileError(f"Cannot write {path}: {str(error).splitlines()[0]}") from error

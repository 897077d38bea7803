"""The input and output files of every command."""

import glob
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import click
import polars as pl

from plexnorm.core.errors import FileError
from plexnorm.io.writers import write, writer_for

FILE_OPTIONS: list[click.Option] = []


def input_files(path: str, settings: Mapping[str, Any]) -> list[Path]:
    """Every file that `open_input` reads."""
    named = Path(path).expanduser()
    if named.is_dir():
        files = sorted(file for file in named.iterdir() if file.is_file())
    else:
        files = [named] if named.exists() else sorted(map(Path, glob.glob(path)))  # noqa: PTH207
    if not files:
        raise FileError(f"There is no file {path}.")
    return files


def open_input(path: str, settings: Mapping[str, Any]) -> pl.LazyFrame:
    """The long table that INPUT holds."""
    files = input_files(path, settings)
    with files[0].open("rb") as stream:
        start = stream.readline(1 << 16)
    if start.startswith(b"PAR1"):
        return pl.scan_parquet(files, glob=False)
    if start.startswith(b"ARROW1"):
        return pl.scan_ipc(files, glob=False)
    types = {settings.get("value"): pl.Float64, settings.get("reference"): pl.Boolean}
    separator = "\t" if b"\t" in start else ","
    frame = pl.scan_csv(files, separator=separator, infer_schema=False, glob=False)
    known = {name: types.get(name, pl.String) for name in frame.collect_schema()}
    return pl.scan_csv(files, separator=separator, schema=known, glob=False)


def check_output(path: str, settings: Mapping[str, Any]) -> None:
    """Refuse, before any work, an output that cannot be written."""
    writer_for(path)


def write_output(frame: pl.LazyFrame, path: str, settings: Mapping[str, Any]) -> None:
    """Write the result."""
    write(frame, path)

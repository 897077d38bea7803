"""Excel workbooks, in and out."""

import datetime
import math
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import polars as pl

from plexnorm.core.errors import DataError, FileError, PlexnormError
from plexnorm.io import limits
from plexnorm.io.decoding import normalized
from plexnorm.io.grid import Grid, Row

_ROWS, _COLUMNS, _CELL_CHARACTERS = 1_048_576, 16_384, 32_767


class Worksheet(Grid):
    unit = "row"

    def __init__(self, path: Path, title: str) -> None:
        super().__init__(path)
        self.title = title

    def rows(self) -> Iterator[Row]:
        with _opened(self.path) as book:
            sheet = book[self.title]
            sheet.reset_dimensions()  # the stored size is often wrong
            numbered = enumerate(sheet.iter_rows(values_only=True), start=1)
            while True:
                with _quietly():
                    block = list(islice(numbered, 200))
                if not block:
                    return
                for number, values in block:
                    cells = [_text(value) for value in values]
                    if any(map(str.strip, cells)):
                        yield number, cells


def worksheets(path: Path) -> list[Grid]:
    """The sheets of a workbook, the visible ones first."""
    with _opened(path) as book:
        sheets = sorted(book.worksheets, key=lambda sheet: sheet.sheet_state != "visible")
        return [Worksheet(path, sheet.title) for sheet in sheets]


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    # Unlike the faster readers, openpyxl tells a cell like #DIV/0! from an empty one.
    import openpyxl

    try:
        with path.open("rb") as stream:
            with zipfile.ZipFile(stream) as archive:
                unpacked = sum(member.file_size for member in archive.infolist())
            limits.check_unpacked(path, unpacked, path.stat().st_size)
            with _quietly():
                book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            yield book
    except PlexnormError:
        raise
    except Exception as error:  # openpyxl has no error class of its own for damaged files
        raise FileError(
            f"{path} is not an xlsx workbook, or is damaged ({error}). "
            "If it is a zip archive, unpack it."
        ) from error


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide openpyxl's remarks on styles and extensions, which a reader of values ignores."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        yield


def _text(value: object) -> str:
    if value is None:
        return ""
    if isinstance(value, float) and value.is_integer() and abs(value) < 1e15:
        return str(int(value))
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return normalized(str(value))


def write_workbook(frame: pl.LazyFrame, path: Path) -> None:
    """One worksheet, in which no text becomes a formula, a link or a number."""
    import xlsxwriter

    native = pl.selectors.numeric() | pl.selectors.boolean()
    table = frame.head(_ROWS).with_columns((~native).cast(pl.String)).collect(engine="streaming")
    if table.height >= _ROWS or table.width > _COLUMNS:
        raise DataError(
            f"A worksheet holds {_ROWS - 1:,} rows and {_COLUMNS:,} columns, and this table has "
            "more. Write Parquet or TSV, or choose the other of the long and wide layouts."
        )
    options = {"constant_memory": True, "tmpdir": str(path.parent), "use_zip64": True}
    try:
        with xlsxwriter.Workbook(path, options) as book:
            sheet = book.add_worksheet("plexnorm")
            sheet.freeze_panes(1, 0)
            for column, name in enumerate(table.columns):
                _write_text(sheet, 0, column, name)
            for row, values in enumerate(table.iter_rows(), start=1):
                for column, value in enumerate(values):
                    _write_cell(sheet, row, column, value)
    except xlsxwriter.exceptions.FileCreateError as error:
        raise error.args[0] from None


def _write_cell(sheet: Any, row: int, column: int, value: Any) -> None:
    if isinstance(value, bool):
        sheet.write_boolean(row, column, value)
    elif isinstance(value, str):
        _write_text(sheet, row, column, value)
    elif value is None or math.isnan(value):
        return
    elif math.isinf(value) or (isinstance(value, int) and abs(value) > 2**53):
        _write_text(sheet, row, column, str(value))
    else:
        sheet.write_number(row, column, value)


def _write_text(sheet: Any, row: int, column: int, text: str) -> None:
    if len(text) > _CELL_CHARACTERS:
        raise DataError(
            f"Row {row + 1}, column {column + 1} has {len(text):,} characters, and a cell of a "
            f"worksheet holds {_CELL_CHARACTERS:,}. Write Parquet or TSV."
        )
    if text.startswith("<r>") and text.endswith("</r>"):
        # XlsxWriter would pass this through as its own markup; in pieces it is escaped.
        sheet.write_rich_string(row, column, text[0], text[1], text[2:])
    else:
        sheet.write_string(row, column, text)

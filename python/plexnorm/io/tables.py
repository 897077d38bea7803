"""Any file as a header and blocks of rows."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from itertools import islice
from pathlib import Path

import polars as pl

from plexnorm.core.errors import FileError, PlexnormWarning, warn
from plexnorm.io import limits
from plexnorm.io.decoding import STRAY, WESTERN
from plexnorm.io.delimited import Delimited
from plexnorm.io.grid import BLOCK_CELLS, LINE, Grid, Row, filled_width
from plexnorm.io.workbook import worksheets

_CONTAINERS = {
    b"PAR1": "parquet",
    b"ARROW1": "ipc",
    b"\xff\xff\xff\xff": "ipc stream",
    b"PK\x03\x04": "xlsx",
    b"\x89HDF": "h5ad",
    b"\xd0\xcf\x11\xe0": "xls",
}
_NUMBER = re.compile(r"\s*[-+]?[\d.,]*\d([eE][-+]?\d+)?\s*")
_TO_WESTERN = str.maketrans(WESTERN)


def fold(name: str) -> str:
    """A column name without case, spaces and punctuation, which R and people change."""
    return re.sub(r"[\W_]+", "", name.casefold())


class Header:
    """Column names, which may repeat."""

    def __init__(self, names: Sequence[str]) -> None:
        self.names = [name.strip() for name in names]

    @cached_property
    def _positions(self) -> dict[str, int]:
        return {fold(name): i for i, name in reversed(list(enumerate(self.names)))}

    def find(self, spellings: str) -> int | None:
        """The position of the first of 'This|That' that is a column."""
        found = (self._positions.get(fold(name)) for name in spellings.split("|"))
        return next((position for position in found if position is not None), None)

    def has(self, *columns: str) -> bool:
        return all(self.find(column) is not None for column in columns)

    def named(self, name: str) -> int | None:
        """The position of a column that the user names: as spelt, or else as folded."""
        return self.names.index(name) if name in self.names else self._positions.get(fold(name))


class Table(Header):
    """A file's table. Blocks have LINE, and a column named str(position) for each position."""

    separator: str | None = None
    unit = "row"

    def __init__(self, path: Path, names: Sequence[str]) -> None:
        super().__init__(names)
        limits.check_columns(path, len(names))
        self.path = path

    def blocks(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        raise NotImplementedError

    def place(self, line: int, position: int | None = None) -> str:
        """'file, line 3, column 4 ('Intensity')', to begin a message."""
        column = "" if position is None else f", column {position + 1} ({self.names[position]!r})"
        return f"{self.path}, {self.unit} {line}{column}"


class TextTable(Table):
    """The rows of a grid below its header, as trimmed text in which empty is null."""

    def __init__(self, grid: Grid, header: Row) -> None:
        self.grid, (self.line, self._raw_names) = grid, header
        super().__init__(grid.path, [name.translate(_TO_WESTERN) for name in self._raw_names])
        self.separator, self.unit = grid.separator, grid.unit
        self._told_of_encoding = False

    def raw_blocks(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        return self.grid.blocks(self.line, len(self.names), positions)

    def blocks(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        positions = list(dict.fromkeys(positions))
        for position in positions:
            self._check_encoding(self._raw_names[position], self.line, position)
        cells = pl.exclude(LINE)
        for raw in self.raw_blocks(positions):
            trimmed = cells.str.strip_chars()
            block = raw.with_columns(pl.when(trimmed != "").then(trimmed))
            if len(positions) > 1 and (block[str(positions[0])] == self.names[positions[0]]).any():
                # Tables joined end to end repeat their header.
                same = (pl.col(str(p)).eq_missing(self.names[p] or None) for p in positions)
                block = block.filter(~pl.all_horizontal(same))
            for name, stray in (
                block.select(cells.str.contains(STRAY).any()).row(0, named=True).items()
            ):
                if stray:
                    rows = block.filter(pl.col(name).str.contains(STRAY)).unique(
                        name, maintain_order=True
                    )
                    for line, text in rows.select(LINE, name).iter_rows():
                        self._check_encoding(text, line, int(name))
                    block = block.with_columns(pl.col(name).str.replace_many(WESTERN))
            yield block

    def _check_encoding(self, text: str, line: int, position: int) -> None:
        if not re.search(STRAY, text):
            return
        cure = "name the encoding (encoding='cp1251', or --encoding) or save the file as UTF-8."
        # Western words have an accent here and there; other scripts give runs of such bytes.
        if re.search(r"[^\x00-\x7f]{4}", text):
            raise FileError(
                f"{self.place(line, position)}: the text is neither UTF-8 nor Western European. "
                f"To read it, {cure}"
            )
        if not self._told_of_encoding:
            self._told_of_encoding = True
            warn(
                f"{self.place(line, position)}: the text is not UTF-8, and was read in the Windows "
                f"code page 1252 as {text.translate(_TO_WESTERN)[:60]!r}. If that is wrong, {cure}",
                PlexnormWarning,
            )


class FrameTable(Table):
    """A table whose columns have types: Parquet, Arrow, or a frame in memory."""

    def __init__(self, path: Path, frame: pl.LazyFrame) -> None:
        try:
            self.schema = frame.collect_schema()
        except (pl.exceptions.PolarsError, OSError) as error:
            raise damaged(path, error) from error
        super().__init__(path, self.schema.names())
        self.frame = frame

    def blocks(self, positions: Sequence[int]) -> Iterator[pl.DataFrame]:
        picked = self.frame.select(pl.nth(p).alias(str(p)) for p in dict.fromkeys(positions))
        numbered = picked.with_row_index(LINE, 1).cast({LINE: pl.Int64})
        try:
            yield from numbered.collect_batches(chunk_size=1 + 4 * BLOCK_CELLS // len(positions))
        except (pl.exceptions.PolarsError, OSError) as error:
            raise damaged(self.path, error) from error


def damaged(path: object, error: Exception) -> FileError:
    reason = str(error).partition("\n")[0]
    return FileError(f"Cannot read {path}, which may be damaged or cut short: {reason}")


def container(path: Path) -> str:
    """What the first bytes say the file is."""
    try:
        with path.open("rb") as stream:
            start = stream.read(8)
    except OSError as error:
        raise FileError(f"Cannot read {path}: {error.strerror}.") from error
    return next((kind for magic, kind in _CONTAINERS.items() if start.startswith(magic)), "text")


def open_table(path: Path, is_header: Callable[[Header], bool], encoding: str | None) -> Table:
    """Open a file. The header is the first row that `is_header`, else the first full row."""
    match kind := container(path):
        case "parquet":
            return FrameTable(path, pl.scan_parquet(path, glob=False))
        case "ipc":
            return FrameTable(path, pl.scan_ipc(path, glob=False))
        case "ipc stream":
            try:
                return FrameTable(path, pl.read_ipc_stream(path.read_bytes()).lazy())
            except (pl.exceptions.PolarsError, OSError) as error:
                raise damaged(path, error) from error
        case "h5ad":
            from plexnorm.io.annotated import read_h5ad

            return FrameTable(path, read_h5ad(path))
        case "xls":
            raise FileError(f"{path} is an old or encrypted workbook. Save it as plain xlsx.")
    fallbacks = []
    for grid in worksheets(path) if kind == "xlsx" else [Delimited(path, encoding)]:
        head = _head(grid)
        for index, (_, cells) in enumerate(head[: limits.TITLE_LINES + 1]):
            if is_header(Header(cells)):
                return TextTable(grid, _named_columns(head, index))
        if head:
            fallbacks.append((len(head), TextTable(grid, _named_columns(head, _first_full(head)))))
    if not fallbacks:
        raise FileError(f"{path} is empty. Export or copy it again.")
    return max(fallbacks, key=lambda fallback: fallback[0])[1]


def _head(grid: Grid) -> list[Row]:
    head, cells = [], 0
    for row in islice(grid.rows(), 3 * limits.TITLE_LINES):
        limits.check_columns(grid.path, len(row[1]))
        head.append(row)
        cells += len(row[1])
        if cells > 20_000 and len(head) > 20:
            break
    return head


def _first_full(head: list[Row]) -> int:
    """The first row that is as wide as the table, and so is not a title."""
    widths = Counter(filled_width(cells) for _, cells in head)
    usual = max(widths, key=lambda width: (widths[width], width))
    for index, (_, cells) in enumerate(head):
        width = filled_width(cells)
        gaps = sum(not cell.strip() for cell in cells[1:width])
        if gaps * 4 <= width and (width >= usual or _lacks_row_names(head, index)):
            return index
    return 0


def _lacks_row_names(head: list[Row], index: int) -> bool:
    """R's write.table gives the column of row names no header."""
    below = [cells for _, cells in head[index + 1 :]]
    width = len(head[index][1])
    if not below or any(len(cells) != width + 1 for cells in below[:3]):
        return False
    is_data = width > 1 and any(_NUMBER.fullmatch(cell) for cell in below[0][1:])
    # Below a title stands a header, with names above the numbers.
    is_header = len(below) > 1 and not is_data and any(map(_NUMBER.fullmatch, below[1][1:]))
    return width > 1 and not is_header and any(cells[-1].strip() for cells in below)


def _named_columns(head: list[Row], index: int) -> Row:
    line, cells = head[index]
    if _lacks_row_names(head, index):
        return line, ["", *cells]
    return line, cells[: filled_width(cells)]

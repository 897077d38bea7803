"""Passes for iterative methods: a statistic per sample, or per cell, of the adjusted values.

A cell is one feature in one batch. Effects go in and statistics come out as NumPy arrays by id,
with NaN for missing; the values themselves stay in Polars frames. Those are cut into tiles, by
ranges of features and of samples, so that either kind of median needs one range in memory.
"""

import operator
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import polars as pl
from numpy.typing import NDArray

from plexnorm.core.grouped import Statistic, blank, fill_by_group, fill_by_row, reduction
from plexnorm.core.keys import Floats, Ids, Mask
from plexnorm.core.layout import Layout, arrange
from plexnorm.core.options import Scale
from plexnorm.core.row_median import with_row_median
from plexnorm.core.source import Measurements
from plexnorm.core.workspace import Loader, Partitions, computed, ranges

Operation = Callable[[pl.Expr, pl.Expr], pl.Expr]
Step = Callable[[pl.Expr, int], pl.Expr]


@dataclass(frozen=True)
class _Block:
    """A range of features."""

    tiles: dict[int, Loader]
    cells: slice

    def load(self) -> pl.DataFrame:
        return pl.concat([load() for load in self.tiles.values()])


@dataclass(frozen=True)
class Grid:
    """A view of the values; `minus`, `times`, `map` and `of` give further views."""

    layout: Layout
    n_features: int
    feature_of_cell: Ids
    batch_of_cell: Ids
    _blocks: list[_Block]
    _slots: list[int]
    _steps: tuple[Step, ...] = ()
    _cell_terms: tuple[pl.Expr, ...] = ()
    _cell_filters: tuple[pl.Expr, ...] = ()

    @classmethod
    def of_values(
        cls,
        data: Measurements,
        scale: Scale,
        *,
        first: Mask | None = None,
        together: Ids | None = None,
    ) -> "Grid":
        """Repeated rows are an error. See `Layout.of` and `partitions` for the keywords."""
        with data.partitions("feature", scale, together=together) as parts:
            return cls.of_rows(data, parts, first)

    @classmethod
    def of_rows(
        cls, data: Measurements, by_feature: Iterable[pl.DataFrame], first: Mask | None
    ) -> "Grid":
        """From the partitions by feature, with values of the caller's making."""
        return cls._build(data, by_feature, Layout.of(data, first), counting=False)

    @classmethod
    def of_counts(cls, data: Measurements, by_feature: Partitions) -> "Grid":
        """Holds the number of rows of each feature and sample."""
        return cls._build(data, by_feature, Layout.of(data, None), counting=True)

    @classmethod
    def _build(
        cls, data: Measurements, parts: Iterable[pl.DataFrame], layout: Layout, *, counting: bool
    ) -> "Grid":
        shelf = data.workspace.shelf()
        strip_sizes = np.bincount(layout.strip_of_sample, data.sample_counts).astype(np.int64)
        range_of_strip = ranges(strip_sizes, data.workspace.block_rows)
        first_strips = np.searchsorted(range_of_strip, np.arange(range_of_strip[-1] + 2))
        blocks, features, batches, n_cells = [], [], [], 0
        for part in parts:
            block = arrange(part, layout, data, n_cells, counting=counting)
            edges = np.searchsorted(block.rows["strip"].to_numpy(), first_strips)
            tiles = {
                int(n): shelf.put(block.rows[int(edges[n]) : int(edges[n + 1])])
                for n in np.flatnonzero(np.diff(edges))
            }
            blocks.append(_Block(tiles, slice(n_cells, n_cells + len(block.cell_batch))))
            features.append(block.cell_feature)
            batches.append(block.cell_batch)
            n_cells += len(block.cell_batch)
        slots = list(range(layout.width))
        return cls(
            layout,
            data.n_features,
            np.concatenate(features),
            np.concatenate(batches),
            blocks,
            slots,
        )

    @property
    def n_cells(self) -> int:
        return len(self.feature_of_cell)

    @property
    def _cell(self) -> pl.Expr:
        first = self._blocks[0].cells.start
        return pl.col("cell") - first if first else pl.col("cell")

    def _place(self, block: _Block) -> slice:
        first = self._blocks[0].cells.start
        return slice(block.cells.start - first, block.cells.stop - first)

    def blocks(self) -> Iterator[tuple[slice, "Grid"]]:
        """Each range of features as a grid in memory, with the place of its cells in this one."""
        for block in self._blocks:
            rows = block.load()
            yield (
                block.cells,
                replace(
                    self,
                    feature_of_cell=self.feature_of_cell[block.cells],
                    batch_of_cell=self.batch_of_cell[block.cells],
                    _blocks=[_Block({0: rows.clone}, block.cells)],
                ),
            )

    def map(self, function: Callable[[pl.Expr], pl.Expr]) -> "Grid":
        return self._then(lambda value, _: function(value))

    def minus(self, *, samples: Floats | None = None, cells: Floats | None = None) -> "Grid":
        return self._combine(operator.sub, samples, cells)

    def times(self, *, samples: Floats | None = None, cells: Floats | None = None) -> "Grid":
        return self._combine(operator.mul, samples, cells)

    def of(self, *, samples: Mask | None = None, cells: Mask | None = None) -> "Grid":
        """Only the values of these samples or cells."""
        view = self
        if cells is not None and not cells.all():
            chosen = pl.lit(pl.Series(cells)).gather(self._cell)
            view = replace(view, _cell_filters=(*view._cell_filters, chosen))
        if samples is None:
            return view
        occupied = self.layout.sample_at >= 0
        wanted = samples[self.layout.sample_at] & occupied
        mixed = (wanted != occupied).any(axis=0)
        slots = [slot for slot in view._slots if wanted[:, slot].any()] or view._slots[:1]
        return replace(view, _slots=slots)._then(
            lambda value, slot: (
                pl.when(self._in_slot(samples, slot)).then(value) if mixed[slot] else value
            )
        )

    def _then(self, step: Step) -> "Grid":
        return replace(self, _steps=(*self._steps, step))

    def _in_slot(self, by_sample: NDArray[Any], slot: int) -> pl.Expr:
        by_strip = pl.Series(by_sample[self.layout.sample_at[:, slot]], nan_to_null=True)
        return pl.lit(by_strip).gather("strip")

    def _combine(
        self, operation: Operation, samples: Floats | None, cells: Floats | None
    ) -> "Grid":
        view = self
        if cells is not None:
            name = f"term{len(self._cell_terms)}"
            term = pl.lit(pl.Series(cells, nan_to_null=True)).gather(self._cell).alias(name)
            view = replace(view, _cell_terms=(*self._cell_terms, term))
            view = view._then(lambda value, _: operation(value, pl.col(name)))
        if samples is not None:
            view = view._then(lambda value, slot: operation(value, self._in_slot(samples, slot)))
        return view

    @property
    def _names(self) -> list[str]:
        return [str(slot) for slot in self._slots]

    def _adjusted(self, rows: pl.DataFrame) -> pl.LazyFrame:
        plan = rows.lazy()
        if self._cell_filters:
            plan = plan.filter(self._cell_filters)
        if self._cell_terms:
            plan = plan.with_columns(self._cell_terms)
        values = []
        for slot in self._slots:
            value = pl.col(str(slot))
            for step in self._steps:
                value = step(value, slot)
            values.append(value.alias(str(slot)))
        return plan.select("strip", self._cell, *values)

    def _stacked(self, rows: pl.DataFrame) -> pl.LazyFrame:
        adjusted = self._adjusted(rows)
        if len(self._slots) == 1:
            return adjusted.select("cell", value=self._names[0])
        return adjusted.unpivot(self._names, index="cell").select("cell", "value")

    def long(self) -> pl.LazyFrame:
        """`cell`, `sample` and `value`, for a grid that is one block."""
        (block,) = self._blocks
        adjusted = self._adjusted(block.load()).collect().lazy()
        ids = np.arange(len(self.layout.slot_of_sample), dtype=np.uint32)
        return pl.concat(
            adjusted.select("cell", sample=self._in_slot(ids, slot), value=str(slot))
            for slot in self._slots
        ).drop_nulls("value")

    def per_cell(self, statistic: Statistic) -> Floats:
        result = blank(self.n_cells, statistic)
        for block in self._blocks:
            rows = block.load()
            plan = self._per_cell(rows, statistic)
            if self.layout.rows_are_cells and not self._cell_filters:
                found = computed(plan.select("value"), rows.height)
                result[self._place(block)] = found["value"].fill_null(np.nan).to_numpy()
            else:
                found = computed(plan.select("cell", "value"), rows.height)
                result[found["cell"].to_numpy()] = found["value"].to_numpy()
        return result

    def _per_cell(self, rows: pl.DataFrame, statistic: Statistic) -> pl.LazyFrame:
        whole = self.layout.rows_are_cells
        if not whole and statistic in ("median", "mean"):
            return self._stacked(rows).group_by("cell").agg(reduction("value", statistic))
        if statistic == "median":
            return with_row_median(self._adjusted(rows), self._names)
        if statistic == "count":
            across = pl.sum_horizontal(pl.col(self._names).is_not_null())
        else:
            across = getattr(pl, f"{statistic}_horizontal")(self._names)
        strips = self._adjusted(rows).select("cell", value=across)
        if whole:
            return strips
        return strips.group_by("cell").agg(
            reduction("value", "min" if statistic == "min" else "sum")
        )

    def per_sample(self, statistic: Statistic) -> Floats:
        by_slot = blank(self.layout.sample_at.size, statistic).reshape(-1, self.layout.width)
        for number in sorted({number for block in self._blocks for number in block.tiles}):
            tiles = [block.tiles[number]() for block in self._blocks if number in block.tiles]
            rows = pl.concat(tiles)
            if len(tiles) > 1 and statistic == "median":
                rows = rows.sort("strip")
            elif len(tiles) == 1:
                rows = rows.set_sorted("strip")
            plan = self._adjusted(rows).group_by("strip").agg(reduction(self._names, statistic))
            found = plan.collect(engine="in-memory").to_numpy()
            by_slot[found[:, :1].astype(np.intp), self._slots] = found[:, 1:]
        result = blank(len(self.layout.slot_of_sample), statistic)
        occupied = self.layout.sample_at >= 0
        result[self.layout.sample_at[occupied]] = by_slot[occupied]
        return result

    def per_feature(self, statistic: Statistic) -> Floats:
        """Over all the samples, of every batch."""
        result = blank(self.n_features, statistic)
        feature = pl.lit(pl.Series(self.feature_of_cell)).gather("cell").alias("group")
        for block in self._blocks:
            fill_by_group(result, self._stacked(block.load()).select(feature, "value"), statistic)
        return result

    def over_batches(self, statistic: Statistic, by_cell: Floats) -> Floats:
        """Reduce one number a cell to one a feature."""
        result = blank(self.n_features, statistic)
        for block in self._blocks:
            cells = self._place(block)
            ids = self.feature_of_cell[cells], self.batch_of_cell[cells]
            fill_by_row(result, *ids, by_cell[cells], statistic)
        return result

    def cell_table(self, **columns: NDArray[Any]) -> pl.DataFrame:
        """An effect table from arrays by cell; NaN is null."""
        ids = {"batch": self.batch_of_cell, "feature": self.feature_of_cell}
        return pl.DataFrame(ids | columns, nan_to_null=True)

"""The phosphopeptides that were measured both with and without enrichment."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from plexnorm.core.columns import as_names
from plexnorm.core.errors import DataError, listing
from plexnorm.core.keys import Dictionary, Mask, pick, unnamed
from plexnorm.core.source import Measurements
from plexnorm.core.workspace import Partitions, ranges

NONE_IN_COMMON = "The enriched and non-enriched tables have no phosphopeptide in common"


class Overlap:
    """The rows of both tables for their common phosphopeptides, partitioned by peptide."""

    def __init__(
        self,
        enriched: Measurements,
        plain: Measurements,
        modification: str | None,
        pattern: str,
        *,
        by_measurement: bool,
    ) -> None:
        self._tables = enriched, plain
        self._by_measurement = by_measurement
        names = list(dict.fromkeys(enriched.columns.feature + as_names(modification)))
        first, second = (_phosphopeptides(t, names, modification, pattern) for t in self._tables)
        self.peptides = Dictionary(first.keys.filter(second.ids(first.keys).is_not_null()))
        if not len(self.peptides):
            marked = f" whose modification contains {pattern!r}" if modification else ""
            raise DataError(
                f"{NONE_IN_COMMON}: the first has {len(first):,} peptides{marked}, the second"
                f" {len(second):,}. Check pattern, and that both spell their peptides alike."
            )
        peptide_of = [self.peptides.ids(table.keys.feature.keys) for table in self._tables]
        # Samples go by their ids in the enriched table.
        sample_of = [enriched.keys.sample.ids(table.keys.sample.keys) for table in self._tables]
        seen = np.zeros((2, enriched.n_samples), bool)

        def chunks() -> Iterator[pl.DataFrame]:
            for side, table in enumerate(self._tables):
                for chunk in table.chunks("linear"):
                    rows = chunk.lazy().with_columns(
                        peptide=pl.lit(peptide_of[side]).gather("feature"),
                        aligned=pl.lit(sample_of[side]).gather("sample"),
                        enriched=pl.lit(side == 0),
                    )
                    shared = rows.drop_nulls().collect()
                    seen[side, shared["aligned"].to_numpy()] = True
                    yield shared

        sizes = sum(
            np.bincount(
                ids.drop_nulls(), table.feature_counts[ids.is_not_null()], len(self.peptides)
            )
            for ids, table in zip(peptide_of, self._tables, strict=True)
        )
        # Half a block, since the rows are wider than usual and are joined.
        part_of = ranges(np.asarray(sizes, np.int64), max(enriched.workspace.block_rows // 2, 1))
        self._parts = Partitions(chunks(), "peptide", part_of, enriched.workspace)
        self.samples: Mask = seen[0] & seen[1]
        if not self.samples.any():
            examples = [
                listing(map(t.keys.sample.show, range(t.n_samples)), 3) for t in self._tables
            ]
            raise DataError(
                f"{NONE_IN_COMMON} in any sample. Both must name their samples alike: the first"
                f" has {examples[0]}, the second {examples[1]}."
            )

    def ratios(self) -> Iterator[pl.DataFrame]:
        """`peptide`, `sample` and `ratio`, for the peptides with a value in every sample."""
        with self._parts as parts:
            for part in parts:
                enriched, plain = (
                    self._complete_sums(part.filter(pl.col("enriched") == (side == 0)), table)
                    for side, table in enumerate(self._tables)
                )
                pairs = plain.join(enriched, on=["peptide", "sample"], suffix="_enriched")
                ratio = pl.col("value") / pl.col("value_enriched")
                yield pairs.select("peptide", "sample", ratio=ratio).collect()

    def _complete_sums(self, rows: pl.DataFrame, table: Measurements) -> pl.LazyFrame:
        n_samples = int(self.samples.sum())
        usable = rows.lazy().filter(pl.lit(pl.Series(self.samples)).gather("aligned"))
        if self._by_measurement:
            table.refuse_repeats(rows)
            usable = usable.filter(pl.len().over("feature") == n_samples)
        sums = usable.group_by("peptide", sample="aligned").agg(pl.sum("value"))
        return sums.filter(pl.len().over("peptide") == n_samples)


def _phosphopeptides(
    table: Measurements, names: list[str], modification: str | None, pattern: str
) -> Dictionary:
    keys = pick(table.keys.feature.keys, names).filter(table.feature_counts > 0)
    if modification:
        text = unnamed(keys[modification]).cast(pl.String)
        keys = keys.filter(text.str.contains(pattern, literal=True))
    return Dictionary.of(keys)

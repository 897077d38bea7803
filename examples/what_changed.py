"""Show what a normalization did: python what_changed.py BEFORE.csv AFTER.csv"""

import sys

import polars as pl

LOG2 = pl.col("intensity").log(2)


def spread(table: pl.DataFrame, between: str) -> float:
    """The SD of a protein's log2 medians in each batch or sample; the median over proteins."""
    medians = table.group_by("feature", between).agg(LOG2.median())
    return medians.group_by("feature").agg(pl.std("intensity"))["intensity"].median()


def main(before_path: str, after_path: str) -> None:
    tables = {"before": pl.read_csv(before_path), "after": pl.read_csv(after_path)}
    print(f"\n{'Median log2 SD of a protein':<34}{'before':>8}{'after':>8}")
    for label, rows, between in (
        ("between batches", pl.lit(value=True), "batch"),
        ("between the reference samples", pl.col("reference"), "sample"),
    ):
        figures = "".join(f"{spread(t.filter(rows), between):8.2f}" for t in tables.values())
        print(f"  {label:<32}{figures}")

    protein = tables["before"]["feature"][0]
    print(f"\nMedian intensity of {protein}")
    for (batch,) in tables["before"].select("batch").unique(maintain_order=True).iter_rows():
        medians = (
            t.filter(feature=protein, batch=batch)["intensity"].median() for t in tables.values()
        )
        print(f"  {'in batch ' + batch:<32}{''.join(f'{median:8.0f}' for median in medians)}")


if __name__ == "__main__":
    main(*sys.argv[1:])

import polars as pl
import pytest

import plexnorm
from support import assert_close, quiet


def table(rows, modification="Phospho (S)"):
    """From a list of (peptide, intensity in each sample)."""
    long = [
        (row, peptide, modification, str(sample), value)
        for row, (peptide, values) in enumerate(rows)
        for sample, value in enumerate(values, start=1)
    ]
    return pl.DataFrame(
        long, ["row", "feature", "modification", "sample", "intensity"], orient="row"
    )


def fitted(log_ratios, **options):
    """The fit of peptides with these log2 ratios of non-enriched to enriched."""
    enriched = table([(f"p{n}", [1000.0] * len(each)) for n, each in enumerate(log_ratios)])
    plain = table([(f"p{n}", [1000.0 * 2**m for m in each]) for n, each in enumerate(log_ratios)])
    with quiet(plexnorm.DesignWarning):
        return plexnorm.pairwise.fit(enriched, plain, **options)


@pytest.mark.parametrize(
    ("outliers", "log_ratios", "spread"),
    [
        ("published", [0, 1, 5, 2], 3),
        ("published", [9, 1, 2, 3], 8),
        ("published", [0, 1, 3], -1),
        ("published", [0, 2], -2),
        ("published", [3, 1, *[1] * 8], 2),  # sample "10" comes last, not second
        ("published", [1], None),
        ("range", [0, 1, 5, 2], 5),
        ("none", [0, 1, 5, 2], None),
    ],
)
def test_spread(engine, outliers, log_ratios, spread):
    fit = fitted([log_ratios], outliers=outliers, **engine)
    assert_close(fit.tables["peptides"]["spread"], [spread])
    assert fit.tables["peptides"]["used"].all()


@pytest.mark.parametrize(("last", "used"), [(6.9, True), (7.1, False)])
def test_fence_lies_one_and_a_half_hinge_distances_up(engine, last, used):
    # The hinges of 1, 2, 3, 4 and anything larger are 2 and 4.
    fit = fitted([[0, spread] for spread in (1, 2, 3, 4, last)], outliers="range", **engine)
    assert fit.tables["peptides"]["used"].to_list() == [True] * 4 + [used]
    median = 3 if used else 2.5
    assert_close(fit.tables["factors"]["factor"], [2 ** (-median / 2), 2 ** (median / 2)])


@pytest.mark.parametrize(("measurement", "factors"), [("row", [1, 1]), (None, [2, 0.5])])
def test_incomplete_measurement_counts_only_without_its_column(engine, measurement, factors):
    enriched = table([("p", [100.0, 100.0]), ("p", [None, 300.0])])
    with pytest.warns(plexnorm.DesignWarning, match="only 1 phosphopeptide"):
        fit = plexnorm.pairwise.fit(
            enriched, table([("p", [700.0, 700.0])]), measurement=measurement, **engine
        )
    assert_close(fit.tables["factors"]["factor"], factors)


def test_pattern_is_text_and_every_row_is_scaled(engine):
    marked, unmarked = table([("p", [100.0, 400.0])], "S(+79.9"), table([("q", [60.0, 60.0])], None)
    plain = pl.concat([table([("p", [100.0, 100.0])], "S(+79.9"), unmarked], how="vertical_relaxed")
    enriched = pl.concat([marked, unmarked], how="vertical_relaxed")
    with quiet(plexnorm.DesignWarning):
        result = plexnorm.pairwise(enriched, plain, pattern="(+79.9", **engine)
    assert_close(result["intensity"], [200, 200, 120, 30])
    with pytest.raises(plexnorm.DataError, match="no phosphopeptide in common"):
        plexnorm.pairwise(enriched, plain, pattern="S.*", **engine)


def test_sample_absent_from_the_second_table_spoils_no_other(engine):
    enriched, plain = table([("p", [100.0, 400.0, 70.0])]), table([("p", [100.0, 100.0])])
    with quiet(plexnorm.DesignWarning), pytest.warns(plexnorm.ExclusionWarning, match="1 value"):
        result = plexnorm.pairwise(enriched, plain, **engine)
    assert_close(result["intensity"], [200, 200, None])


def test_tables_that_name_their_samples_differently(engine):
    enriched = table([("p", [100.0, 400.0])])
    with pytest.raises(plexnorm.DataError, match="name their samples alike"):
        plexnorm.pairwise(enriched, enriched.with_columns(pl.col("sample") + "x"), **engine)


def test_second_table_is_checked_at_the_call():
    enriched = table([("p", [100.0, 400.0])]).lazy()
    with pytest.raises(plexnorm.ColumnError, match="non_enriched has no column 'modification'"):
        plexnorm.pairwise(enriched, enriched.drop("modification"))
    with pytest.raises(plexnorm.OptionError, match="non_enriched is required"):
        plexnorm.pairwise(enriched)

import math

import polars as pl
import pytest

import plexnorm
from cases import cohort
from scaling_data import long
from support import assert_close, quiet

INTENSITY = pl.col("intensity")
WORKED = long(x=[100, 200, 3200, None], y=[400, 6400, 0, 1600])


@pytest.mark.parametrize(
    ("options", "factors"),
    [
        # Medians 200 and 1600.
        ({}, (math.sqrt(8), 1 / math.sqrt(8))),
        # Geometric means 400 and 1600.
        ({"statistic": "mean"}, (2, 1 / 2)),
        # Totals 3500 and 8400, whose mean is 5950.
        ({"statistic": "total"}, (5950 / 3500, 5950 / 8400)),
        ({"target": 1}, (1 / 200, 1 / 1600)),
        ({"statistic": "total", "target": 1e6}, (1e6 / 3500, 1e6 / 8400)),
        # The medians of two are the geometric means, 100 x sqrt(2) and 1600.
        ({"anchors": [0, 1]}, (2**1.75, 2**-1.75)),
    ],
    ids=str,
)
def test_worked_values(engine, options, factors):
    x, y = factors
    expected = [100 * x, 200 * x, 3200 * x, None, 400 * y, 6400 * y, None, 1600 * y]
    assert_close(plexnorm.center(WORKED, **options, **engine)["intensity"], expected)
    assert_close(WORKED.select(INTENSITY.plexnorm.center(**options))["intensity"], expected)


def grouped(**groups):
    table = long(a=[100], b=[400], c=[1000], d=[9000])
    return table.with_columns(group=pl.col("sample").replace_strict(groups))


def test_each_group_keeps_its_level(engine):
    table = grouped(a="liver", b="liver", c="brain", d="brain")
    fit = plexnorm.center.fit(table, by="group", **engine)
    assert_close(fit.apply(table.drop("group"))["intensity"], [200, 200, 3000, 3000])
    assert fit.tables["targets"]["group"].to_list() == ["brain", "liver"]
    assert_close(2 ** fit.tables["targets"]["log2_target"], [3000, 200])


def test_sample_needs_one_group(engine):
    table = grouped(a="liver", b=None, c="brain", d="brain")
    with pytest.raises(plexnorm.DataError, match="group of sample b is null"):
        plexnorm.center(table, by="group", **engine)
    with pytest.raises(plexnorm.DataError, match=r"more than one .*sample=x"):
        plexnorm.center(WORKED.with_row_index("row"), by="row", **engine)


def test_sample_without_an_anchor_is_left_out(engine):
    with pytest.warns(plexnorm.ExclusionWarning, match="no value of any anchor.*3 values"):
        result = plexnorm.center(WORKED, anchors=2, **engine)
    assert_close(result["intensity"], [100, 200, 3200] + [None] * 5)
    with pytest.raises(plexnorm.DataError, match="None of the anchors"):
        plexnorm.center(WORKED, anchors="ACTB", **engine)


def test_new_samples_go_to_the_saved_targets(tmp_path):
    table = grouped(a="liver", b="liver", c="liver", d="brain")
    plexnorm.center.fit(table[:2], by="group").save(tmp_path / "fit")
    fit = plexnorm.load_fit(tmp_path / "fit").extend(table[2:].with_columns(feature=pl.lit(7)))
    assert_close(fit.apply(table)["intensity"], [200, 200, 200, 9000])
    later = long(e=[500]).with_columns(tissue=pl.lit("brain"))
    assert_close(fit.extend(later, by="tissue").apply(later)["intensity"], [9000])
    with pytest.raises(plexnorm.ColumnError, match="Name as many columns"):
        fit.extend(later, by=None)


@pytest.mark.parametrize("statistic", ["median", "mean", "total"])
@pytest.mark.parametrize(
    "options",
    [{}, {"batch": None}, {"by": ["condition", "batch"]}, {"anchors": ["F01", "F02"]}],
    ids=str,
)
def test_expression_is_the_method(statistic, options):
    table, options = cohort(missing=0.3, dropout=0.3), options | {"statistic": statistic}
    with quiet():
        expected = plexnorm.center(table, **options)["intensity"]
    assert_close(table.with_columns(INTENSITY.plexnorm.center(**options))["intensity"], expected)
    logged = INTENSITY.log(2).plexnorm.center(scale="log2", **options)
    assert_close(table.lazy().select(logged).collect()["intensity"], expected.log(2))


def test_expression_reads_odd_names_as_names():
    table = WORKED.select(pl.col("feature").alias("*"), pl.col("sample").alias("^s$"), "intensity")
    centred = INTENSITY.plexnorm.center(feature="*", sample="^s$", anchors=[0, 1])
    expected = plexnorm.center(WORKED, anchors=[0, 1])["intensity"]
    assert_close(table.select(centred)["intensity"], expected)


def test_expression_refuses_what_the_method_refuses():
    with pytest.raises(plexnorm.OptionError, match="Did you mean 'median'"):
        INTENSITY.plexnorm.center(statistic="medain")
    no_sample = WORKED.with_columns(pl.when(pl.col("feature") > 0).then("sample"))
    for table, options, message in [
        (WORKED.with_columns(-INTENSITY), {}, "cannot be negative.*sample=x"),
        (no_sample, {}, "cannot hold null"),
        (WORKED, {"anchors": "ACTB"}, "None of the anchors"),
        (WORKED, {"batch": "plex"}, "plex"),
    ]:
        with pytest.raises(pl.exceptions.PolarsError, match=message):
            table.select(INTENSITY.plexnorm.center(**options))

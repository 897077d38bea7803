"""center, quantile, tmm and irs give the same fit on both engines, and SQL applies a saved one."""

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import plexnorm
from cases import cohort
from support import assert_close, quiet


def ragged():
    """With gaps, ties, a channel of one value, and labels that sort otherwise as text."""
    table = cohort(3, missing=0.2, dropout=0.2, references=1)
    lone = (pl.col("batch") == "b3") & (pl.col("sample") == "c6")
    return table.filter(~lone | (pl.col("feature") == pl.first("feature").over(lone))).with_columns(
        pl.col("intensity").round_sig_figs(1),
        group=pl.col("batch").replace_strict({"b1": "10", "b2": "9", "b3": "10"}),
    )


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("center", {"by": ["group", "condition"], "anchors": ["F01", "F02"]}),
        ("quantile", {"by": "group", "average": "arithmetic"}),
        ("tmm", {"ratio_trim": 0.2}),
        ("irs", {}),
    ],
)
def test_fits_agree_and_sql_applies_a_saved_one(name, options, tmp_path):
    table, method = ragged().with_row_index(), getattr(plexnorm, name)
    with quiet():
        ours, theirs = (method.fit(table, **options, engine=each) for each in ("polars", "duckdb"))
    for key, expected in {**ours.tables, "excluded": ours.excluded}.items():
        actual = theirs.excluded if key == "excluded" else theirs.tables[key]
        assert_frame_equal(actual, expected, check_row_order=False, rel_tol=1e-9, abs_tol=1e-9)

    ours.save(tmp_path / "fit")
    connection = duckdb.connect()
    plexnorm.register(connection)
    connection.from_arrow(table.to_arrow()).create("cohort")
    query = (
        f"FROM plexnorm.{name}_apply('cohort', '{tmp_path / 'fit' / 'fit.json'}') ORDER BY index"
    )
    assert_close(connection.sql(query).pl()["intensity"], ours.apply(table)["intensity"])
    if name == "quantile":
        connection.execute("DELETE FROM cohort WHERE index = 0")
        with pytest.raises(duckdb.Error, match=r"FitError: .*whole sample"):
            connection.sql(query).pl()

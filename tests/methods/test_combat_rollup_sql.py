"""The macros of combat and rollup against Polars, on tables that hold every special case."""

import warnings

import duckdb
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import plexnorm
from cases import cohort
from support import quiet

FEATURE, BATCH, SAMPLE = pl.col("feature"), pl.col("batch"), pl.col("sample")


def sparse(seed):
    """Gaps so wide that features are confounded, lack a variance, or connect no samples."""
    table = cohort(seed, features=120, missing=0.3, dropout=0.45, proteins=50)
    proteins = {"F001": None, "F002": "A;B"}
    constant = pl.when(FEATURE == "F003").then(512).otherwise("intensity")
    one_a_batch = (FEATURE != "F004") | BATCH.is_first_distinct().over("feature")
    return table.filter(one_a_batch).with_columns(
        intensity=constant,
        protein=FEATURE.replace_strict(proteins, default=pl.col("protein")),
        Batch=((BATCH + SAMPLE).rank("dense") ** 2 % 7).cast(pl.Float32) / 3,
    )


def fit_and_warnings(method, table, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        return method.fit(table, **options), sorted(str(each.message) for each in caught)


def assert_same(actual, expected):
    assert_frame_equal(actual, expected, check_row_order=False, rel_tol=1e-9, abs_tol=1e-9)


@pytest.mark.parametrize(
    ("method", "options", "n_reasons"),
    [
        (plexnorm.combat, {"covariates": ["condition", "Batch"]}, 2),
        (plexnorm.combat, {"reference_batch": "b2", "mean_only": True}, 1),
        (plexnorm.rollup, {"statistic": "median_polish"}, 3),
        (plexnorm.rollup, {"statistic": "top", "top_n": 2, "shared": "keep", "batch": None}, 2),
    ],
)
def test_fits_agree(method, options, n_reasons):
    table = sparse(3).with_columns(SAMPLE + BATCH)
    ours, our_warnings = fit_and_warnings(method, table, **options)
    theirs, their_warnings = fit_and_warnings(method, table, engine="duckdb", **options)
    assert ours.excluded["reason"].n_unique() == n_reasons
    assert their_warnings == our_warnings
    assert (theirs.iterations, theirs.converged) == (ours.iterations, ours.converged)
    for name, expected in ours.tables.items():
        assert_same(theirs.tables[name], expected)
    assert_same(theirs.trail, ours.trail)
    assert_same(theirs.excluded, ours.excluded)


@pytest.fixture(scope="module")
def connection():
    with duckdb.connect() as opened:
        plexnorm.register(opened)
        opened.register("cohort", sparse(3).drop("Batch").to_arrow())
        yield opened


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (plexnorm.combat, {"covariates": "condition"}),
        *((plexnorm.rollup, {"statistic": each}) for each in ("median", "top", "maxlfq")),
    ],
)
def test_saved_fit_applies_in_sql(connection, tmp_path, method, options):
    table = sparse(3).drop("Batch")
    with quiet():
        fit = method.fit(table, **options)
    fit.save(tmp_path / "fit")
    found = connection.sql(f"FROM plexnorm.{fit.method}_apply('cohort', '{tmp_path}/fit/fit.json')")
    assert_same(found.pl(), fit.apply(table))


@pytest.mark.parametrize(
    ("query", "message"),
    [
        ("combat_fit('cohort', covariates := 'batch')", "'batch' is confounded with batch"),
        ("combat_fit('cohort', reference_batch := 'b4')", "names the batch 'b4'"),
        ("rollup_fit('cohort', statistic := 'maxlfq')", "does not run in SQL"),
        ("rollup('cohort', carry := 'enrichment')", "'enrichment', which has neither"),
    ],
)
def test_errors_name_the_same_causes(connection, query, message):
    with pytest.raises(duckdb.Error, match=message):
        connection.sql(f"FROM plexnorm.{query}").fetchall()

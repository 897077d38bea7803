import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import dense
import plexnorm
from cases import cohort
from support import assert_close, quiet

BATCH, FEATURE, SAMPLE = pl.col("batch"), pl.col("feature"), pl.col("sample")
FEW = {"max_iterations": 3, "tolerance": 0}
ANCHORS = [f"F{number:02}" for number in range(10, 22)]


@settings(max_examples=10)
@given(
    design=st.fixed_dictionaries(
        {
            "seed": st.integers(0, 1000),
            "channels": st.integers(6, 9),
            "references": st.integers(1, 4),
            "missing": st.sampled_from([0, 0.2]),
            "dropout": st.sampled_from([0, 0.02, 0.2]),
        }
    ),
    options=st.fixed_dictionaries(
        {
            "mode": st.sampled_from(["reference", "hybrid", "all"]),
            "center": st.sampled_from(["median", "mean"]),
            "rescale": st.sampled_from(["reference", "row_median", "first"]),
            "output": st.sampled_from(["abundance", "ratio"]),
            "max_missing": st.sampled_from([0.5, 0.4, 0.9]),
        }
    ),
)
def test_offsets_give_what_rewriting_the_matrix_gives(engine, design, options):
    table = cohort(**design)
    expected, norms = dense.tampor(table, 3, **options)
    with quiet():
        fit = plexnorm.tampor.fit(table, **options, **FEW, **engine)
    assert_close(fit.apply(table)["intensity"], expected)
    assert_close(fit.trail["norm"], norms)


def test_sample_without_any_anchor_drops_out(engine):
    unanchored = (BATCH == "b2") & (SAMPLE == "c1")
    table = cohort(missing=0).filter(~(unanchored & FEATURE.is_in(ANCHORS)))
    with pytest.warns(plexnorm.ExclusionWarning, match="no value of any anchor"):
        fit = plexnorm.tampor.fit(table, anchors=ANCHORS, **FEW, **engine)
    expected, norms = dense.tampor(table, 3, anchors=ANCHORS)
    result = fit.apply(table)
    assert_close(result["intensity"], expected)
    assert_close(fit.trail["norm"], norms)
    assert result.filter(unanchored)["intensity"].is_null().all()
    assert fit.excluded["n_values"].sum() == result["intensity"].null_count()


def test_lost_cells_keep_the_cause_that_they_dropped_out_for(engine):
    """b2 is all references. In b3 only c1 measured F01's reference, and it has no anchor."""
    references = (BATCH == "b2") | SAMPLE.is_in(["c1", "c2"])
    gaps = (SAMPLE == "c1") & FEATURE.is_in(ANCHORS) | (SAMPLE == "c2") & (FEATURE == "F01")
    table = cohort(missing=0, dropout=0).with_columns(reference=references)
    table = table.filter(~((BATCH == "b3") & gaps))
    with quiet():
        fit = plexnorm.tampor.fit(
            table, mode="hybrid", anchors=ANCHORS, max_missing=1, **FEW, **engine
        )
    cells = fit.excluded.filter(FEATURE.is_not_null())
    assert sorted(cells.group_by("batch", "reason").agg(pl.sum("n_values")).rows()) == [
        ("b2", "feature has only reference values in the batch", table.filter(batch="b2").height),
        ("b3", "feature has no reference value in the batch", 5),
    ]


@pytest.mark.parametrize(
    ("spoil", "reason"),
    [
        (
            lambda t: t.filter((BATCH != "b2") | (SAMPLE < "c5")),
            "fewer samples than min_batch_size",
        ),
        (lambda t: t.with_columns(pl.col("reference") & (BATCH != "b2")), "has no reference"),
    ],
)
def test_unusable_batch_is_left_out(engine, spoil, reason):
    table = spoil(cohort(missing=0, dropout=0))
    with pytest.warns(plexnorm.ExclusionWarning, match=reason):
        fit = plexnorm.tampor.fit(table, **FEW, **engine)
    assert fit.excluded.select("batch", "n_values").rows() == [
        ("b2", table.filter(batch="b2").height)
    ]
    result = fit.apply(table)
    assert result.filter(batch="b2")["intensity"].is_null().all()
    others = BATCH != "b2"
    assert_close(result.filter(others)["intensity"], dense.tampor(table.filter(others), 3)[0])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reference": SAMPLE == "none"}, "No sample .* reference.*mode='all'"),
        ({"min_batch_size": 7}, "No batch is left.*Lower min_batch_size"),
        ({"reference": SAMPLE != "none", "mode": "hybrid"}, "no baseline"),
        ({"anchors": [*ANCHORS[:5], "unknown"]}, "More than 5 anchors.*only 5"),
    ],
)
def test_impossible_design_names_the_way_out(engine, options, message):
    with pytest.raises(plexnorm.DataError, match=message):
        plexnorm.tampor(cohort(missing=0), **options, **engine)


def test_only_mode_all_does_without_references(engine):
    table = cohort(missing=0)
    result = plexnorm.tampor(table.drop("reference"), mode="all", **FEW, **engine)
    assert_close(result["intensity"], dense.tampor(table, 3, mode="all")[0])
    with pytest.raises(plexnorm.ColumnError, match="mode='all'"):
        plexnorm.tampor(table.drop("reference").lazy())
    with pytest.raises(plexnorm.ColumnError, match="no column 'pool'"):
        plexnorm.tampor(table.lazy(), mode="all", reference="pool")


@pytest.mark.parametrize(
    "reference", [SAMPLE.is_in(["c1", "c2"]), "flag", "number"], ids=["expression", "null", "int"]
)
def test_ways_to_mark_references(engine, reference):
    table = cohort(missing=0, dropout=0)
    marked = table.with_columns(
        flag=pl.when("reference").then(True), number=pl.col("reference").cast(pl.Int8)
    ).drop("reference")
    result = plexnorm.tampor(marked, reference=reference, **FEW, **engine)
    assert_close(result["intensity"], dense.tampor(table, 3)[0])


@pytest.mark.parametrize(
    ("reference", "message"),
    [("condition", "true and false"), (pl.col("pool"), "does not fit the table")],
)
def test_reference_must_be_boolean(reference, message):
    with pytest.raises(plexnorm.ColumnError, match=message):
        plexnorm.tampor(cohort().lazy(), reference=reference)

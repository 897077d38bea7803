import polars as pl
import pytest

import plexnorm
from cases import cohort
from scaling_data import from_r, long, study
from support import assert_close

OPTIONS = {"reference_sample": "s5", "ratio_trim": 0.1, "abundance_trim": 0.2, "weighted": False}


@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ("complete", {}, "complete"),
        ("gaps", {}, "gaps"),
        ("sparse", {}, "sparse"),
        ("ties", {"abundance_trim": 0}, "ties"),
        ("gaps", OPTIONS, "options"),
    ],
)
def test_factors_agree_with_edger(engine, values, options, expected):
    fit = plexnorm.tmm.fit(study(values), **options, **engine)
    assert_close(fit.tables["factors"]["factor"], from_r("tmm_factors")[expected])


def test_values_are_divided_by_the_effective_total(engine):
    table = study("gaps").join(
        from_r("tmm_factors").select("sample", factor="gaps"), on="sample", maintain_order="left"
    )
    size = pl.sum("intensity").over("sample") * pl.col("factor")
    expected = table.select(pl.col("intensity") / size * size.log().mean().exp())
    assert_close(plexnorm.tmm(table, **engine)["intensity"], expected["intensity"])


def test_reference_sample_is_named_with_its_batch(engine):
    fit = plexnorm.tmm.fit(cohort(), reference_sample=("b2", "c3"), **engine)
    assert fit.tables["factors"].filter("chosen").select("batch", "sample").rows() == [("b2", "c3")]
    for label, count in [("c3", 3), (["b2", "c3", "c4"], 0)]:
        with pytest.raises(plexnorm.DataError, match=f"names {count}.*give its batch"):
            plexnorm.tmm(cohort(), reference_sample=label, **engine)


def test_sample_that_shares_no_feature_gets_no_factor(engine):
    table = long(x=[100, 300], y=[400, 1200], z=[None, None, 500])
    with pytest.warns(plexnorm.ExclusionWarning, match="shares no feature with the reference"):
        result = plexnorm.tmm(table, reference_sample="x", **engine)
    assert_close(result["intensity"], [200, 600, 200, 600, None, None, None])


@pytest.mark.parametrize("samples", [{"x": [100, 300]}, {"x": [100], "y": [100]}], ids=str)
def test_one_sample_or_one_feature(engine, samples):
    table = long(**samples)
    assert_close(plexnorm.tmm(table, ratio_trim=0.5, **engine)["intensity"], table["intensity"])

import io

import numpy as np
import polars as pl
import pytest

import plexnorm
from cases import cohort
from plexnorm.methods.loess import lowess
from scaling_data import from_r, long, study
from support import assert_close


@pytest.mark.parametrize("budget", [None, "30kB"])
@pytest.mark.parametrize(
    ("values", "options", "expected"),
    [
        ("complete", {}, "loess_complete"),
        ("gaps", {}, "loess_gaps"),
        ("ties", {"cycles": 1}, "loess_ties"),
        ("gaps", {"span": 0.25, "cycles": 2}, "loess_narrow"),
    ],
)
def test_agrees_with_limma(values, options, expected, budget):
    result = plexnorm.loess(study(values).lazy(), **options, memory_budget=budget).collect()
    assert_close(result["intensity"], from_r()[expected])


def test_long_samples_are_smoothed_in_blocks(monkeypatch):
    monkeypatch.setattr(lowess, "_POINTS_A_BLOCK", 25)
    monkeypatch.setattr(lowess, "_MOST_WEIGHTS_KEPT", 0)
    result = plexnorm.loess(study("gaps"), span=0.25, cycles=2)
    assert_close(result["intensity"], from_r()["loess_narrow"])


def test_saved_fit_applies_to_any_rows_as_a_plain_plan(tmp_path):
    plexnorm.loess.fit(study("gaps")).save(tmp_path / "fit")
    plan = plexnorm.load_fit(tmp_path / "fit").apply(study("gaps").gather_every(7).lazy())
    result = pl.LazyFrame.deserialize(io.BytesIO(plan.serialize())).collect()
    assert_close(result["intensity"], from_r()["loess_gaps"].gather_every(7))


def test_curves_are_flat_beyond_their_ends_and_need_known_features():
    fit = plexnorm.loess.fit(
        study("gaps").filter((pl.col("sample") != "s1") | (pl.col("intensity") < 3e5)), cycles=1
    )
    rows = study("complete").filter(sample="s1").with_columns(intensity=pl.lit(1024.0))
    curve = fit.tables["curves"].filter(sample="s1")
    profile = rows.join(fit.tables["profiles"], on="feature", maintain_order="left")
    assert profile["log2_mean"].max() > curve["log2_mean"].max()
    bias = np.interp(profile["log2_mean"], curve["log2_mean"], curve["bias"])
    assert_close(fit.apply(profile)["intensity"], 2 ** (10 - bias))
    with pytest.raises(plexnorm.FitError, match="never saw a value of this feature"):
        fit.apply(rows.with_columns(feature=pl.lit(999)))


def test_sample_with_too_few_values_spoils_nothing():
    few = long(few=[None, 100, 200, 300, 400, 500]).with_columns(group=pl.lit("a"))
    with pytest.warns(plexnorm.ExclusionWarning, match="too few values for a curve.*5 values"):
        result = plexnorm.loess(pl.concat([study("gaps"), few], how="diagonal"))
    assert_close(result["intensity"], [*from_r()["loess_gaps"], *[None] * 6])
    with pytest.warns(plexnorm.ExclusionWarning, match="too few values"):
        assert plexnorm.loess(few)["intensity"].is_null().all()


def test_constant_samples_meet_at_their_mean():
    assert_close(plexnorm.loess(long(x=[100] * 8, y=[400] * 8))["intensity"], [200] * 16)


def test_it_has_no_macro():
    with pytest.raises(plexnorm.OptionError, match="engine='polars'"):
        plexnorm.loess(cohort(), engine="duckdb")

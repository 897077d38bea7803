from functools import cache
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import plexnorm
from support import assert_close, quiet

FEATURE, BATCH, SAMPLE = pl.col("feature"), pl.col("batch"), pl.col("sample")
INTENSITY = pl.col("intensity")
# The macros take long to bind, so test_combat_rollup_sql.py puts these cases in a few tables.
on_polars = pytest.mark.parametrize("engine", ["polars", "spilled"], indirect=True)
BOTH = ["condition", "age"]
SETTINGS = {
    "plain": {},
    "condition": {"covariates": "condition"},
    "both": {"covariates": BOTH},
    "reference": {"covariates": BOTH, "reference_batch": "b2"},
    "mean_only": {"covariates": BOTH, "mean_only": True},
    "mean_only_reference": {"mean_only": True, "reference_batch": "b3"},
}


@cache
def sva():
    """Inputs on the log2 scale, and a column `input.setting` for each result of sva's ComBat."""
    return pl.read_csv(Path(__file__).parents[1] / "expected" / "combat.csv")


def table(name="complete"):
    return sva().select("feature", "sample", "batch", *BOTH, intensity=name)


def combat(data, **options):
    return plexnorm.combat(data, scale="log2", **options)["intensity"]


def fit_of(data, **options):
    return plexnorm.combat.fit(data, scale="log2", **options)


def with_extra(values):
    """The table with gaps, and then a feature X with these values by sample."""
    extra = table().filter(FEATURE == "F01", SAMPLE.is_in(list(values)))
    extra = extra.with_columns(
        feature=pl.lit("X"), intensity=SAMPLE.replace_strict(values, return_dtype=pl.Float64)
    )
    return pl.concat([table("gaps"), extra])


def assert_is_sva(values, column):
    assert_close(values, sva()[column], rtol=0, atol=1e-8)


@pytest.mark.parametrize("setting", SETTINGS)
@pytest.mark.parametrize("name", ["complete", "gaps"])
@on_polars
def test_agrees_with_sva(engine, name, setting):
    assert_is_sva(combat(table(name), **SETTINGS[setting], **engine), f"{name}.{setting}")


def test_features_constant_in_a_batch_stay_as_in_sva():
    with pytest.warns(plexnorm.DesignWarning, match="left 2 features unchanged"):
        fit = fit_of(table("constant"))
    assert_is_sva(fit.apply(table("constant"))["intensity"], "constant.plain")
    assert fit.tables["features"].filter("constant")["feature"].sort().to_list() == ["F03", "F08"]


def test_batch_of_one_sample_means_mean_only_as_in_sva():
    data = table("lone").drop_nulls()
    with pytest.warns(plexnorm.DesignWarning, match="one sample has no spread"):
        result = combat(data)
    assert_close(result, sva()["lone.plain"].drop_nulls(), rtol=0, atol=1e-8)


@pytest.mark.parametrize(
    ("values", "reason"),
    [
        (dict.fromkeys(["s01", "s02", "s06", "s07", "s13"], 11.1), None),
        ({"s06": 11.0, "s07": 12.0, "s08": 14.0, "s09": 13.0}, None),
        ({"s01": 11.0, "s06": 12.0}, "no variance within batches"),
        ({"s01": 11.0, "s04": 11.5, "s07": 12.0, "s10": 12.2}, "confounded with batch"),
    ],
    ids=["constant with gaps", "in one batch", "one value a batch", "confounded by its gaps"],
)
@on_polars
def test_feature_that_cannot_be_adjusted_spoils_nothing(engine, values, reason):
    data = with_extra(values)
    with quiet():
        fit = fit_of(data, covariates="condition", **engine)
    result = fit.apply(data)["intensity"]
    assert_is_sva(result[: sva().height], "gaps.condition")
    assert result[sva().height :].to_list() == [None if reason else x for x in values.values()]
    assert fit.excluded["n_values"].sum() == (len(values) if reason else 0)
    assert all(reason in each for each in fit.excluded["reason"])


@pytest.mark.parametrize("reference_batch", [None, "b1"])
def test_feature_absent_from_a_batch_is_corrected_in_the_others(reference_batch):
    data = plexnorm.simulate(300, 4, 8, missing=0.3, loading_sd=0, batch_sd=1, changed=0)
    result = plexnorm.combat(data, reference_batch=reference_batch)
    assert result["intensity"].null_count() == 0
    absent_from_b1 = (BATCH != "b1").all() & (BATCH.n_unique() > 1)
    spread = INTENSITY.log(2).std().over("feature").median()
    before, after = (
        t.filter(absent_from_b1.over("feature")).select(spread) for t in (data, result)
    )
    assert before.item() > 0.6
    assert after.item() < 0.22  # the noise is 0.2


def test_single_value_in_a_batch_is_corrected():
    data = with_extra({"s01": 15.0, "s06": 10.0, "s07": 10.2, "s08": 9.8, "s13": 10.1, "s14": 9.9})
    assert combat(data)[sva().height] < 13


def test_reference_batch_keeps_every_digit():
    data = table("gaps").with_columns(intensity=2**INTENSITY, batch=BATCH.str.slice(1).cast(int))
    result = plexnorm.combat(data, covariates=BOTH, reference_batch=2)
    assert result.filter(batch=2).equals(data.filter(batch=2))
    assert_is_sva(result["intensity"].log(2), "gaps.reference")


def test_coding_of_the_covariates_changes_nothing():
    data = table("gaps").with_columns(
        pl.col("age") * 86_400 + 1.7e9,
        pl.col("condition").cast(pl.Enum(["treated", "unused", "case", "control"])),
        is_case=pl.col("condition") == "case",
        site=pl.lit("only"),
    )
    result = combat(data, covariates=["site", "age", "is_case", "condition"])
    assert_is_sva(result, "gaps.both")


def test_coefficients_are_least_squares_against_the_first_level():
    data = table("gaps")
    found = fit_of(data, covariates=BOTH).tables["coefficients"].filter(feature="F05")
    rows = data.filter(feature="F05").drop_nulls()
    terms = [pl.col("condition").eq(level).alias(level) for level in ("control", "treated")]
    design = rows.select("age", *terms).hstack(rows["batch"].to_dummies()).to_numpy()
    age, control, treated = np.linalg.lstsq(design, rows["intensity"].to_numpy())[0][:3]
    assert_close(found.sort("covariate", "level")["coefficient"], [age, 0, control, treated])


def test_single_batch_is_unchanged_with_a_warning():
    with pytest.warns(plexnorm.DesignWarning, match="changes nothing"):
        assert combat(table(), batch=None).equals(table()["intensity"])


def test_one_feature_has_no_prior_and_is_only_centred():
    data = table().filter(feature="F01")
    centred = INTENSITY - INTENSITY.mean().over("batch") + INTENSITY.mean()
    assert_close(combat(data), data.select(centred).to_series())


@pytest.mark.parametrize(
    ("site", "message"),
    [
        (BATCH == "b1", "'site' is confounded with batch"),
        (BATCH.str.slice(1).cast(int) * 0.1 + pl.col("age"), "'site' is confounded with batch"),
        (pl.when(SAMPLE != "s04").then("condition"), "'site' is missing.*sample=s04"),
        (1 / (SAMPLE != "s04").cast(float), "'site' is missing or infinite.*sample=s04"),
        (FEATURE, "more than one .*'site'"),
    ],
    ids=["category", "with another", "null", "infinite", "varies"],
)
def test_unusable_covariate_is_an_error(site, message):
    with pytest.raises(plexnorm.DataError, match=message):
        combat(table().with_columns(site=site), covariates=["age", "site"])


def test_reference_batch_must_exist():
    with pytest.raises(plexnorm.DataError, match=r"names the batch 'b4'.*Its batches: b1, b2, b3"):
        combat(table(), reference_batch="b4")
    with pytest.raises(plexnorm.ColumnError, match="reference_batch needs batches"):
        combat(table(), reference_batch="b1", batch=None)


def test_saved_fit_needs_no_covariate_columns_and_refuses_other_samples(tmp_path):
    data = table("gaps").rename({"condition": "^it's$"})
    fit_of(data, covariates=["^it's$", "age"]).save(tmp_path / "fit")
    fit = plexnorm.load_fit(tmp_path / "fit")
    assert_is_sva(fit.apply(table("gaps").drop(BOTH))["intensity"], "gaps.both")
    with pytest.raises(plexnorm.FitError, match="never saw a value of this sample"):
        fit.apply(data.with_columns(SAMPLE + "x"))


def test_extending_a_reference_fit_is_sva_with_that_batch():
    """With a reference batch and no covariates, a batch's result depends on no third one."""
    options = SETTINGS["mean_only_reference"]
    fit = fit_of(table("gaps").filter(BATCH != "b1"), **options)
    grown = fit.extend(table("gaps").filter(batch="b1"))
    assert_is_sva(grown.apply(table("gaps"))["intensity"], "gaps.mean_only_reference")


def test_copy_of_a_batch_extends_to_its_values_in_sva():
    copy = table("gaps").filter(batch="b1").with_columns(batch=pl.lit("b4"))
    copy = copy.rename({"age": "years"})
    grown = fit_of(table("gaps"), **SETTINGS["reference"]).extend(
        copy, covariates=["condition", "years"]
    )
    expected = sva().filter(batch="b1")["gaps.reference"]
    assert_close(grown.apply(copy)["intensity"], expected, rtol=0, atol=1e-8)


def test_new_level_is_corrected_but_does_not_inform_the_batch_effects():
    fit = fit_of(table().filter(BATCH != "b2"), covariates="condition")
    is_new = SAMPLE == "s12"
    new = (
        table()
        .filter(batch="b2")
        .with_columns(condition=pl.when(is_new).then(pl.lit("relapse")).otherwise("condition"))
    )
    new = new.filter(is_new | (FEATURE != "F04"))
    with quiet(plexnorm.ExclusionWarning), pytest.warns(plexnorm.DesignWarning, match="=relapse"):
        grown = fit.extend(new)
    result, others = grown.apply(new), new.filter(~is_new)
    assert_close(result.filter(~is_new)["intensity"], fit.extend(others).apply(others)["intensity"])
    assert result.filter(INTENSITY.is_null())["feature"].to_list() == ["F04"]
    assert grown.excluded.select("feature", "n_values").rows() == [("F04", 1)]


def test_extension_keeps_constant_features_and_blanks_unseen_ones():
    data = table("constant")
    new = data.filter(batch="b3")
    with quiet():
        grown = fit_of(data.filter(BATCH != "b3", FEATURE != "F01")).extend(new)
    result = grown.apply(new)
    assert result.filter(feature="F08").equals(new.filter(feature="F08"))
    assert result.filter(INTENSITY.is_null())["feature"].to_list() == ["F01"] * 6
    assert grown.excluded["n_values"].sum() == 6


def test_extension_needs_covariates_of_the_cohorts_kinds():
    fit, new = fit_of(table().filter(BATCH != "b3"), covariates=BOTH), table().filter(batch="b3")
    with pytest.raises(plexnorm.ColumnError, match="'age' held numbers"):
        fit.extend(new.cast({"age": pl.String}))
    with pytest.raises(plexnorm.ColumnError, match="protects the covariates"):
        fit.extend(new, covariates="age")

import polars as pl

import plexnorm
from cases import cohort
from support import assert_close


def test_result_is_r_times_input_times_s(engine):
    table = cohort()
    fit = plexnorm.constand.fit(table, target=100, **engine)
    joined = table.join(fit.tables["R"], on=["batch", "feature"], maintain_order="left").join(
        fit.tables["S"], on=["batch", "sample"], maintain_order="left"
    )
    product = joined["multiplier"] * joined["intensity"] * joined["multiplier_right"]
    result = plexnorm.constand(table, target=100, **engine)
    assert_close(result["intensity"], product)
    means = result.group_by("batch", "sample").agg(pl.mean("intensity"))["intensity"]
    assert_close(means, [100] * 18)


def test_each_batch_stops_on_its_own(engine):
    noisy = cohort(batches=1, noise_sd=1.5).with_columns(batch=pl.lit("noisy"))
    clean = cohort(batches=1, noise_sd=0.01, changed=0)
    fit = plexnorm.constand.fit(pl.concat([clean, noisy]), **engine)
    iterations = dict(fit.trail.group_by("batch").agg(pl.max("iteration")).iter_rows())
    assert iterations["b1"] < iterations["noisy"] == fit.iterations
    assert_close(fit.apply(clean)["intensity"], plexnorm.constand(clean)["intensity"], rtol=1e-12)

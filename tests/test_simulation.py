import polars as pl
import pytest

import plexnorm
from support import assert_close

ERROR = (pl.col("intensity") / pl.col("truth")).log(2)


def test_seed_decides_the_table_and_pieces_add_up():
    whole = plexnorm.simulate(50, 4, 6, seed=3)
    pieces = [plexnorm.simulate(50, 2, 6, seed=3, first_batch=first) for first in (1, 3)]
    assert pl.concat(pieces).equals(whole)
    assert not plexnorm.simulate(50, 4, 6, seed=4).equals(whole)


def test_truth_is_the_intensity_without_the_technical_effects():
    table = plexnorm.simulate(batch_sd=0, loading_sd=0, noise_sd=0, changed=0.2, effect=2, shift=1)
    assert_close(table["intensity"], table["truth"])
    levels = table.pivot("condition", index="feature", values="truth", aggregate_function="mean")
    change = (levels["case"] / levels["control"]).log(2).round(6)
    assert set(change) == {-1, 1, 3}
    assert (change != 1).mean() == pytest.approx(0.2, abs=0.04)
    assert_close(levels["pool"], (levels["case"] + levels["control"]) / 2)


@pytest.mark.parametrize("name", ["batch_sd", "loading_sd", "noise_sd"])
def test_technical_effects_have_their_size(name):
    sizes = {"batch_sd": 0, "loading_sd": 0, "noise_sd": 0, name: 0.4}
    table = plexnorm.simulate(200, 40, 10, **sizes)
    assert table.select(ERROR.std()).item() == pytest.approx(0.4, rel=0.1)


def test_gaps_and_imbalance():
    table = plexnorm.simulate(2000, 4, 11, missing=0.2, dropout=0.1, imbalance=0.6)
    assert table.select("feature", "batch").n_unique() == pytest.approx(6400, rel=0.02)
    assert table.height == pytest.approx(6400 * 11 * 0.9, rel=0.02)
    cases = table.filter(condition="case").group_by("batch").agg(pl.n_unique("sample"))
    assert cases.sort("batch")["sample"].to_list() == [8, 2, 8, 2]


@pytest.mark.parametrize("options", [{"features": 0}, {"missing": 2}, {"references": 11}])
def test_impossible_design_is_refused(options):
    with pytest.raises(plexnorm.OptionError, match=next(iter(options))):
        plexnorm.simulate(**options)

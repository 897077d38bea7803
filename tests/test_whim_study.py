"""Six plexes of the same two samples, from three laboratories."""

import polars as pl
import pytest

import plexnorm
from support import quiet, whim_proteins


def replicate_sd(table):
    spreads = table.group_by("feature", "condition").agg(pl.col("intensity").log(2).std())
    return spreads["intensity"].median()


@pytest.mark.parametrize(
    ("method", "options"), [(plexnorm.constand, {}), (plexnorm.tampor, {"mode": "all"})], ids=str
)
def test_replicates_agree_after_normalization(shared, method, options):
    complete = whim_proteins(shared).filter((pl.col("intensity") > 0).sum().over("feature") == 60)
    assert complete["feature"].n_unique() == pytest.approx(3900, abs=100)
    assert replicate_sd(complete) == pytest.approx(1.17, abs=0.01)
    with quiet(plexnorm.ConvergenceWarning):
        assert replicate_sd(method(complete, **options)) == pytest.approx(0.16, abs=0.01)

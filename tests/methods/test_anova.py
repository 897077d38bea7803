import polars as pl
import pytest

import dense
import plexnorm
from cases import cohort
from support import assert_close

INTENSITY = pl.col("intensity")


def test_repeated_spectra_each_count_once(engine):
    table = cohort()
    again = table.sample(200, seed=0).with_columns(INTENSITY * pl.col("enrichment"))
    repeated = pl.concat([table, again, again.head(20)])
    assert_close(plexnorm.anova(repeated, **engine)["intensity"], dense.anova(repeated))


def test_effects_of_an_exact_model(engine):
    table = pl.DataFrame(
        {"feature": list("ppqqq"), "sample": list("xyxyz"), "intensity": [9.0, 10, 19, 20, 21]}
    )
    fit = plexnorm.anova.fit(table, scale="log2", **engine)
    assert_close(fit.tables["sample_effects"]["effect"], [-1, 0, 1], atol=1e-9)
    assert_close(fit.tables["feature_effects"]["effect"], [10, 20])
    assert fit.converged
    assert fit.trail["change"][-1] <= 1e-10 < fit.trail["change"][-2]
    leveled = plexnorm.anova(table, scale="log2", remove="sample", **engine)
    assert_close(leveled["intensity"], [10, 10, 20, 20, 20])


def chain_of_runs(links):
    """Runs 0 to 5, where feature n is in runs n and n + 1."""
    rows = [(f"f{n}", run, 100.0 * (n + 1) * (run + 1)) for n in links for run in (n, n + 1)]
    return pl.DataFrame(rows, ["feature", "sample", "intensity"], orient="row")


def test_samples_linked_only_through_others_are_comparable(engine):
    fit = plexnorm.anova.fit(chain_of_runs(range(5)), max_iterations=1, tolerance=0, **engine)
    assert fit.tables["sample_effects"].height == 6


def test_a_broken_link_is_named(engine):
    with pytest.warns(plexnorm.DesignWarning, match=r"2 groups.*\[0, 1, 2\], \[3, 4, 5\]"):
        plexnorm.anova(chain_of_runs([0, 1, 3, 4]), max_iterations=1, tolerance=0, **engine)

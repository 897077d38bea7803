"""center, quantile, tmm, irs and loess, with their rivals."""

from functools import cache, partial

import numpy as np

import plexnorm
from rivals import Rival, Step, as_matrix


@cache
def cohort(missing):
    table = plexnorm.simulate(features=10_000, batches=50, channels=11, missing=missing)
    return table.select("feature", "sample", "batch", "reference", "intensity")


# pronoms takes no missing values, so it meets the complete table.
complete, with_gaps = partial(cohort, 0), partial(cohort, 0.15)


def as_log2(result):
    return np.log2(as_matrix(result))


def pronoms(name, prepare="x = x.T.copy()", tolerance=1e-6):
    prepare = f"from pronoms.normalizers import {name}; {prepare}"
    job = f"y = {name}().normalize(x)"
    return Rival("Python", "pronoms", job, prepare, "y = y.T", tolerance=tolerance)


def msreport(name):
    prepare = f"from msreport.normalize import {name}; x = pd.DataFrame(np.log2(x))"
    job = f"y = {name}().fit(x).transform(x)"
    return Rival("Python", "msreport", job, prepare, repeats=1, tolerance=None)


LIMMA_QUANTILES = Rival("R", "limma", "y <- limma::normalizeQuantiles(x)", "x <- log2(x)")
QNORM = partial(
    Rival,
    "Python",
    "qnorm",
    "y = qnorm.quantile_normalize(x, axis=1, ncpus=os.cpu_count())",
    "import os, qnorm; x = np.log2(x)",
)

STEPS = [
    Step(
        "center, median",
        complete,
        plexnorm.center,
        [
            Rival("R", "limma", "y <- limma::normalizeMedianValues(x)"),
            pronoms("MedianNormalizer", tolerance=None),
        ],
    ),
    Step(
        "center, total",
        complete,
        partial(plexnorm.center, statistic="total"),
        [pronoms("L1Normalizer")],
    ),
    Step(
        "quantile",
        complete,
        plexnorm.quantile,
        [LIMMA_QUANTILES, QNORM(), pronoms("QuantileNormalizer", "x = np.log2(x).T.copy()")],
        as_log2,
    ),
    Step(
        "quantile, 15% missing",
        with_gaps,
        plexnorm.quantile,
        [LIMMA_QUANTILES, QNORM(tolerance=None)],
        as_log2,
    ),
    Step(
        "tmm",
        complete,
        plexnorm.tmm,
        [
            Rival(
                "R",
                "edgeR",
                "size <- edgeR::calcNormFactors(x) * colSums(x);"
                " y <- sweep(x, 2, size / exp(mean(log(size))), '/')",
            ),
            Rival(
                "Python",
                "rnanorm",
                "y = TMM().fit_transform(x)",
                "from rnanorm import TMM; x = x.T.copy()",
                "y = y.T / 1e6 * np.exp(np.log(x.sum(axis=1)).mean())",
                repeats=1,
            ),
        ],
    ),
    Step("irs, 15% missing", with_gaps, plexnorm.irs, []),
    Step(
        "loess, 15% missing",
        with_gaps,
        plexnorm.loess,
        [
            Rival(
                "R",
                "limma",
                "y <- limma::normalizeCyclicLoess(x, span = 0.7, method = 'fast')",
                "x <- log2(x)",
                repeats=1,
            ),
            msreport("LowessNormalizer"),
        ],
        as_log2,
        repeats=1,
    ),
]

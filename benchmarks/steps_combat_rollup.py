"""combat and rollup, with their rivals."""

from functools import cache, partial

import numpy as np

import plexnorm
from rivals import Rival, Step, as_matrix


@cache
def cohort(dropout=0.0, proteins=None):
    """No plex lacks a whole feature, which sva cannot take."""
    table = plexnorm.simulate(10_000, 50, 11, missing=0, dropout=dropout, proteins=proteins)
    further = "protein" if proteins else "condition"
    return table.select("feature", "sample", "batch", further, "intensity")


def as_log2(result):
    return np.log2(as_matrix(result))


def combat_rivals(covariate):
    in_r = "model.matrix(~condition, samples)" if covariate else "NULL"
    in_python = "pd.get_dummies(samples.condition, drop_first=True).to_numpy(float)"
    return [
        Rival(
            "R",
            "sva",
            f"y <- sva::ComBat(x, samples$batch, {in_r})",
            "x <- log2(x); loadNamespace('sva')",
            repeats=1,
        ),
        Rival(
            "Python",
            "combaters",
            "y = combaters.combat(x, batch, mod)['adjusted']",
            "import combaters; x = np.log2(x).T.copy(); batch = pd.factorize(samples.batch)[0];"
            f" mod = {in_python if covariate else None}",
            "y = y.T",
        ),
    ]


PROTEIN_ROWS = "rows = list(features.groupby('protein').indices.values())"
MEDPOLISH = Rival(
    "R",
    "stats",
    "y <- suppressWarnings(t(sapply(split(seq_len(nrow(x)), features$protein), polish)))",
    "x <- log2(x); polish <- function(rows) with(medpolish(x[rows, , drop = FALSE], na.rm = TRUE,"
    " trace.iter = FALSE), overall + col)",
    repeats=1,
)
# It takes no missing values, and stops by another rule.
PRONOMS = Rival(
    "Python",
    "pronoms",
    "y = [(n.normalize(x[r].T), n.overall_median + n.row_effects)[1] for r in rows]",
    "from pronoms.normalizers import MedianPolishNormalizer as Polish;"
    f" n = Polish(log_transform=False); x = np.log2(x); {PROTEIN_ROWS}",
    tolerance=None,
)
DIRECTLFQ = Rival(
    "Python",
    "directlfq",
    "y = estimate_protein_intensities(x, 1, 10, os.cpu_count())[0].iloc[:, 1:]",
    "import os; from directlfq.protein_intensity_estimation import estimate_protein_intensities;"
    " from directlfq import config; config.set_compile_normalized_ion_table(False);"
    " x = pd.DataFrame(np.log2(x), pd.MultiIndex.from_arrays("
    "[features.protein, features.feature], names=['protein', 'ion']))",
    repeats=1,
    tolerance=None,
)

peptides = partial(cohort, proteins=2000)
across_batches = partial(plexnorm.rollup, batch=None)
polish = partial(across_batches, statistic="median_polish")

STEPS = [
    Step("combat", cohort, plexnorm.combat, combat_rivals(False), as_log2),
    Step(
        "combat, a covariate, 5% missing",
        partial(cohort, 0.05),
        partial(plexnorm.combat, covariates="condition"),
        combat_rivals(True),
        as_log2,
    ),
    Step("rollup, median polish, complete", peptides, polish, [PRONOMS], as_log2),
    Step(
        "rollup, median polish, 5% missing", partial(peptides, 0.05), polish, [MEDPOLISH], as_log2
    ),
    Step(
        "rollup, MaxLFQ, 5% missing",
        partial(peptides, 0.05),
        partial(across_batches, statistic="maxlfq"),
        [DIRECTLFQ],
    ),
]

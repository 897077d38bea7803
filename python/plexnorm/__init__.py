"""Normalization of TMT, iTRAQ, label-free and phospho proteomics data."""

from plexnorm import namespace as _namespace  # noqa: F401  (registers frame.plexnorm)
from plexnorm.core.errors import (
    ColumnError,
    ConvergenceWarning,
    DataError,
    DesignWarning,
    ExclusionWarning,
    FileError,
    FitError,
    OptionError,
    PlexnormError,
    PlexnormWarning,
    ScaleWarning,
)
from plexnorm.core.fit import Fit, load_fit
from plexnorm.methods.anova import anova
from plexnorm.methods.constand import constand
from plexnorm.methods.pairwise import pairwise
from plexnorm.methods.tampor import tampor
from plexnorm.methods.weighted_ratios import weighted_ratios
from plexnorm.simulation import simulate

__version__ = "0.1.0"

__all__ = [
    "ColumnError",
    "ConvergenceWarning",
    "DataError",
    "DesignWarning",
    "ExclusionWarning",
    "FileError",
    "Fit",
    "FitError",
    "OptionError",
    "PlexnormError",
    "PlexnormWarning",
    "ScaleWarning",
    "anova",
    "constand",
    "load_fit",
    "pairwise",
    "simulate",
    "tampor",
    "weighted_ratios",
]

"""MaxQuant's tables."""

import polars as pl

from plexnorm.io.formats.spec import (
    Format,
    Quantity,
    column,
    constant,
    given,
    is_true,
    joined,
    modifications,
    whole,
)

_EXPERIMENT = r"(?: (?P<experiment>.+?))?"
_MULTIPLICITY = r"(?P<part>___\d+)?"
_ENDING = _EXPERIMENT + _MULTIPLICITY

_QUANTITIES = [
    Quantity(
        "Reporter intensity corrected", r"Reporter intensity corrected (?P<channel>\d+)" + _ENDING
    ),
    Quantity("Reporter intensity", r"Reporter intensity (?P<channel>\d+)" + _ENDING),
    Quantity(
        "Reporter intensity not corrected",
        r"Reporter intensity not corrected (?P<channel>\d+)" + _ENDING,
    ),
    Quantity("Intensity", r"Intensity (?P<channel>[LMH])" + _ENDING, needs="Ratio H/L"),
    Quantity("Intensity", "Intensity" + _ENDING, unless="Ratio H/L"),
    Quantity("LFQ intensity", "LFQ intensity" + _ENDING),
    Quantity("iBAQ", "iBAQ(?! peptides$)" + _EXPERIMENT, unless="Ratio H/L"),
    Quantity("Top3", "Top3" + _EXPERIMENT),
]
_FLAGS = {
    "decoy": is_true("Reverse|Decoy"),
    "contaminant": is_true("Potential contaminant|Contaminant"),
    "only identified by site": is_true("Only identified by site"),
}
_RAZOR = column("Leading razor protein|Leading proteins|Proteins")
_SITE_PROTEIN = pl.coalesce(column("Protein"), column("Leading proteins|Proteins"))

FORMATS = [
    Format(
        "maxquant-evidence",
        signature=["Raw file", "Modified sequence", "Charge"],
        quantities=_QUANTITIES,
        feature=joined(column("Modified sequence").str.strip_chars("_"), whole("Charge")),
        protein=_RAZOR,
        modification=modifications(given("Modifications")),
        samples={"run": column("Raw file"), "experiment": column("Experiment")},
        flags=_FLAGS,
        repeats=True,
    ),
    Format(
        "maxquant-sites",
        signature=["Localization prob", "Amino acid", "Position|Positions within proteins"],
        quantities=_QUANTITIES,
        feature=joined(
            _SITE_PROTEIN,
            column("Amino acid")
            + whole("Position|Positions within proteins").str.extract("^([^;]*)"),
            by="_",
        ),
        protein=_SITE_PROTEIN,
        modification=constant(
            "Phospho (STY)", "Number of Phospho (STY)|Phospho (STY) Probabilities"
        ),
        flags=_FLAGS,
        repeats=True,
    ),
    Format(
        "maxquant-peptides",
        signature=["Sequence", "Proteins", "Leading razor protein|Unique (Groups)"],
        quantities=_QUANTITIES,
        # Only modificationSpecificPeptides.txt has the second column.
        feature=joined(column("Sequence"), given("Modifications"), by=" "),
        protein=_RAZOR,
        modification=modifications(given("Modifications")),
        flags=_FLAGS,
        repeats=True,
    ),
    Format(
        "maxquant-proteins",
        signature=["Protein IDs|Majority protein IDs"],
        quantities=_QUANTITIES,
        feature=column("Protein IDs|Majority protein IDs"),
        protein=column("Protein IDs|Majority protein IDs"),
        flags=_FLAGS,
    ),
]

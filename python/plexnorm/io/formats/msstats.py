"""The long tables that MSstats and MSstatsTMT take, whichever tool wrote them."""

import polars as pl

from plexnorm.io.formats.spec import (
    Format,
    Quantity,
    column,
    given,
    joined,
    modifications_in,
    reads,
    whole,
)

_SEQUENCE = column("PeptideModifiedSequence|PeptideSequence")
_SIGNATURE = ["ProteinName", "PeptideSequence|PeptideModifiedSequence", "Run|FileName"]
_HEAVY = pl.when(reads("IsotopeLabelType", "h", "heavy")).then(pl.lit("heavy"))
_CHARGE = whole("Charge|PrecursorCharge")
_FRAGMENT = joined(given("FragmentIon"), whole("ProductCharge"))

FORMATS = [
    Format(
        "msstatstmt",
        signature=[*_SIGNATURE, "Channel"],
        quantities=[Quantity("Intensity")],
        feature=joined(_SEQUENCE, _CHARGE),
        protein=column("ProteinName"),
        modification=modifications_in(_SEQUENCE),
        samples={
            "run": column("Run|FileName"),
            "experiment": column("Mixture"),
            "replicate": column("TechRepMixture"),
            "channel": column("Channel"),
            "condition": given("Condition"),
        },
        repeats=True,
    ),
    Format(
        "msstats",
        signature=_SIGNATURE,
        quantities=[Quantity("Intensity"), Quantity("Area")],
        feature=joined(_SEQUENCE, _CHARGE, _FRAGMENT, _HEAVY),
        protein=column("ProteinName"),
        modification=modifications_in(_SEQUENCE),
        samples={"run": column("Run|FileName"), "condition": given("Condition")},
        repeats=True,
    ),
]

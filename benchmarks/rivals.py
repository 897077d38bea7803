"""Runs an R package or a Python peer in a process of its own, on its native input: a matrix."""

import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import polars as pl

PEERS_PYTHON = os.environ.get("PEERS_PYTHON", sys.executable)
_ABSENT = 77

_R = """
if (!requireNamespace("{package}", quietly = TRUE)) quit(status = {absent})
samples <- read.csv("samples.csv"); features <- read.csv("features.csv")
x <- matrix(readBin("x", "double", nrow(features) * nrow(samples)), nrow(features))
x[is.nan(x)] <- NA
{prepare}
seconds <- Inf
for (run in seq_len({repeats})) seconds <- min(seconds, system.time({{ {job} }})[["elapsed"]])
{finish}
writeBin(as.double(y), "y")
writeLines(c(as.character(packageVersion("{package}")), seconds), "outcome")
"""

_PYTHON = """
import importlib.metadata, importlib.util, sys, timeit
if not importlib.util.find_spec("{package}"): sys.exit({absent})
import numpy as np, pandas as pd
samples, features = pd.read_csv("samples.csv"), pd.read_csv("features.csv")
x = np.fromfile("x").reshape(len(samples), len(features)).T
{prepare}
def job():
    global y
    {job}
seconds = min(timeit.repeat(job, number=1, repeat={repeats}))
{finish}
np.asarray(y, float).T.tofile("y")
print(importlib.metadata.version("{package}"), seconds, sep="\\n", file=open("outcome", "w"))
"""


@dataclass(frozen=True)
class Rival:
    """Code that sees `x` (linear, features by samples), and the tables `features` and `samples`.

    Only `job`, one line that sets `y`, is timed. After `finish`, `y` is compared with our result.
    """

    language: str
    package: str
    job: str
    prepare: str = ""
    finish: str = ""
    repeats: int = 3
    tolerance: float | None = 1e-6
    """None where the algorithm differs, so that there is nothing to compare."""


@dataclass(frozen=True)
class Outcome:
    version: str
    seconds: float
    values: np.ndarray
    """`y`, a sample after the other."""


def _places(keys):
    known = keys.unique().sort()
    return keys.replace_strict(known, pl.int_range(len(known), eager=True)).to_numpy()


def as_matrix(table, column="intensity", row="feature"):
    """Features by samples, both sorted, with NaN for missing."""
    i, j = (_places(table[key]) for key in (row, "sample"))
    matrix = np.full((i.max() + 1, j.max() + 1), np.nan)
    matrix[i, j] = table[column].to_numpy()
    return matrix


@dataclass(frozen=True)
class Step:
    name: str
    table: Callable[[], pl.DataFrame]
    """Long, with `feature`, `sample` (unique over the batches) and `intensity`."""
    ours: Callable[[pl.DataFrame], pl.DataFrame]
    rivals: list[Rival]
    comparable: Callable[[pl.DataFrame], np.ndarray] = as_matrix
    """Our result in the form of a rival's `y`."""
    repeats: int = 3


def run(rival, table):
    """None if the rival is not installed."""
    in_r = rival.language == "R"
    program = shutil.which("Rscript" if in_r else PEERS_PYTHON)
    if program is None:
        return None
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        as_matrix(table).T.tofile(folder / "x")
        for key, traits in (
            ("sample", ("batch", "reference", "condition")),
            ("feature", ("protein",)),
        ):
            columns = [key, *(trait for trait in traits if trait in table.columns)]
            table.select(columns).unique(key).sort(key).write_csv(folder / f"{key}s.csv")
        script = (_R if in_r else _PYTHON).format(**vars(rival), absent=_ABSENT)
        (folder / "script").write_text(script)
        done = subprocess.run([program, "script"], cwd=folder, capture_output=True, text=True)
        if done.returncode == _ABSENT:
            return None
        if done.returncode:
            raise RuntimeError(f"{rival.package} failed:\n{done.stderr}")
        version, seconds = (folder / "outcome").read_text().split()
        return Outcome(version, float(seconds), np.fromfile(folder / "y"))

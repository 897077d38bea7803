"""The errors and warnings of plexnorm."""

import difflib
import inspect
import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent.parent) + os.sep


class PlexnormError(Exception):
    """Base of every error that plexnorm raises."""


class ColumnError(PlexnormError, ValueError):
    """A column is absent, or of a type that its role does not allow."""


class OptionError(PlexnormError, ValueError):
    """An option is unknown, or has a value that it does not allow."""


class DataError(PlexnormError, ValueError):
    """The values or the design do not allow the method."""


class FitError(PlexnormError, ValueError):
    """A saved fit cannot be opened, or a fit does not cover the data."""


class FileError(PlexnormError):
    """A file cannot be read or written."""


class PlexnormWarning(UserWarning):
    """Base of every warning that plexnorm gives."""


class ConvergenceWarning(PlexnormWarning):
    """The iterations ended before the tolerance was met."""


class ExclusionWarning(PlexnormWarning):
    """Some values could not be used."""


class ScaleWarning(PlexnormWarning):
    """Values declared linear look like logarithms."""


class DesignWarning(PlexnormWarning):
    """The design weakens the result."""


def warn(message: str, category: type[PlexnormWarning]) -> None:
    """Warn at the first line outside plexnorm, which is the one the user wrote."""
    level = 1
    frame: FrameType | None = inspect.currentframe()
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def did_you_mean(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or nothing."""
    folded = {candidate.casefold(): candidate for candidate in known}
    nearest = difflib.get_close_matches(name.casefold(), folded, n=1)
    return f" Did you mean {folded[nearest[0]]!r}?" if nearest else ""


def listing(items: Iterable[object], most: int = 8) -> str:
    """The first few items, and how many more there are."""
    texts = [str(item) for item in items]
    rest = f" and {len(texts) - most:,} more" if len(texts) > most else ""
    return ", ".join(texts[:most]) + rest


def counted(count: int, noun: str) -> str:
    """'1 batch', '2,000 batches'."""
    plural = noun + ("es" if noun.endswith(("ch", "x", "s")) else "s")
    return f"{count:,} {noun if count == 1 else plural}"

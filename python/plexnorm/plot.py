"""Figures that show what a normalization did.

Each function returns a matplotlib figure, and with ``path`` also saves it as PNG, SVG or PDF.
Tables are reduced to aggregates in pieces, so they may be lazy and larger than memory.
"""

import inspect
import os
from collections.abc import Callable, Iterable, Mapping
from typing import Any, Literal, TypeVar, Unpack

from matplotlib.figure import Figure

from plexnorm.core.columns import Data, as_frame
from plexnorm.core.errors import ColumnError, DataError, OptionError
from plexnorm.core.fit import Fit
from plexnorm.core.options import Choice, Flag, Label, Labels
from plexnorm.qc.aggregates.duplicates import duplicates
from plexnorm.qc.aggregates.overview import Overview, overview
from plexnorm.qc.aggregates.sides import After, opened
from plexnorm.qc.metrics_study import Roles, takes_roles
from plexnorm.qc.plots import canvas, components, features, fits, samples

__all__ = [
    "bin_weights",
    "convergence",
    "distributions",
    "error_curves",
    "fold_changes",
    "ma",
    "mean_sd",
    "missingness",
    "pca",
    "ratio_intensity",
    "replicate_cv",
    "tampor_stages",
]

_Path = str | os.PathLike[str] | None
_Function = TypeVar("_Function", bound=Callable[..., Figure])

_TABLES = """before
    Long table: a Polars LazyFrame or DataFrame, or any Arrow stream.
after
    The normalized table; or a fit, or the fits of a chain's steps, which also name the columns.
    Without it, `before` is shown alone.
after_value
    The column of the normalized values, where a method wrote them under an alias."""
_PATH = """path
    Also save the figure here. The extension chooses PNG, SVG or PDF."""


def __dir__() -> list[str]:
    return __all__


def _documented(function: _Function) -> _Function:
    text = inspect.getdoc(function) or ""
    function.__doc__ = text.replace("{tables}", _TABLES).replace("{path}", _PATH)
    return takes_roles(function)


def _saved(path: _Path, draw: Callable[[], Figure]) -> Figure:
    if path is not None:
        canvas.format_of(path)
    figure = draw()
    if path is not None:
        canvas.save(figure, path)
    return figure


def _view(
    before: Data, after: After | None, value: str | None, roles: Mapping[str, Any], **further: Any
) -> Overview:
    with opened(before, after, roles, value) as sides:
        return overview(sides, **further)


def _fit_of(fit: object, method: str | None = None) -> Fit:
    if not isinstance(fit, Fit) or method not in (None, fit.method):
        given = f"a fit of {fit.method}" if isinstance(fit, Fit) else f"a {type(fit).__name__}"
        raise OptionError(
            f"This figure needs a fit, as from plexnorm.{method or 'tampor'}.fit(table), not"
            f" {given}."
        )
    return fit


@_documented
def distributions(
    before: Data,
    after: After | None = None,
    *,
    after_value: str | None = None,
    path: _Path = None,
    **roles: Unpack[Roles],
) -> Figure:
    """Each sample's median, quartiles, and 5% to 95% range of log2 values.

    Parameters
    ----------
    {tables}
    {path}
    **roles

    Examples
    --------
    >>> cohort = plexnorm.simulate(features=200)
    >>> figure = plexnorm.plot.distributions(cohort, plexnorm.center(cohort))
    >>> figure.axes[1].get_title("right")
    'medians span 0.00'
    """
    return _saved(path, lambda: samples.distributions(_view(before, after, after_value, roles)))


@_documented
def pca(
    before: Data,
    after: After | None = None,
    *,
    by: Literal["batch", "condition"] | None = None,
    references: bool = True,
    after_value: str | None = None,
    path: _Path = None,
    **roles: Unpack[Roles],
) -> Figure:
    """The samples on their first two principal components, coloured by batch and by condition.

    Both tables are projected on the same features: up to 2,000 that every sample has. Where few
    are complete, those in at least half of the samples are used, with a missing value at its
    feature's mean.

    Parameters
    ----------
    {tables}
    by
        Colour by only this. By default there is a row of panels for each that the table has.
    references
        False leaves the references out, of the components too.
    {path}
    **roles

    Examples
    --------
    >>> cohort = plexnorm.simulate(features=200)
    >>> figure = plexnorm.plot.pca(cohort, plexnorm.constand(cohort), references=False)
    """
    Flag().check("references", references)
    if by is not None:
        Choice(("batch", "condition")).check("by", by)

    def draw() -> Figure:
        view = _view(before, after, after_value, roles)
        known = components.colourings(view.samples)
        if by and by not in known:
            wanted = "several batches" if by == "batch" else "conditions"
            raise ColumnError(f"by={by!r} needs {wanted}. Set {by} to the column that names them.")
        return components.pca(view, [by] if by else known, references=bool(references))

    return _saved(path, draw)


@_documented
def mean_sd(
    before: Data,
    after: After | None = None,
    *,
    after_value: str | None = None,
    path: _Path = None,
    **roles: Unpack[Roles],
) -> Figure:
    """Each feature's standard deviation over the samples against its mean, with a running median.

    A feature keeps its mean from before in both panels, since some methods give all the same.

    Parameters
    ----------
    {tables}
    {path}
    **roles

    Examples
    --------
    >>> cohort = plexnorm.simulate(features=200)
    >>> figure = plexnorm.plot.mean_sd(cohort, plexnorm.constand(cohort))
    """
    return _saved(path, lambda: features.mean_sd(_view(before, after, after_value, roles)))


@_documented
def ma(
    before: Data,
    after: After | None = None,
    *,
    after_value: str | None = None,
    path: _Path = None,
    **roles: Unpack[Roles],
) -> Figure:
    """Each value's log2 ratio to its feature's mean (M) against that mean from before (A).

    The dots are a random 20,000 of the values. A line follows each sample's median M; with more
    than 64 samples a band holds the middle 90% of those lines.

    Parameters
    ----------
    {tables}
    {path}
    **roles

    Examples
    --------
    >>> cohort = plexnorm.simulate(features=200)
    >>> figure = plexnorm.plot.ma(cohort, plexnorm.center(cohort))
    """
    return _saved(path, lambda: features.ma(_view(before, after, after_value, roles)))


@_documented
def replicate_cv(
    before: Data,
    after: After | None = None,
    *,
    after_value: str | None = None,
    path: _Path = None,
    **roles: Unpack[Roles],
) -> Figure:
    """The cumulative distribution of the features' coefficients of variation among replicates.

    A CV is that of a feature's linear values in the samples of one condition, or in all samples
    without conditions. Only features that both tables have count. References get a panel of their
    own, since several methods force them to agree.

    Parameters
    ----------
    {tables}
    {path}
    **roles

    Examples
    --------
    >>> cohort = plexnorm.simulate(features=200)
    >>> figure = plexnorm.plot.replicate_cv(cohort, plexnorm.constand(cohort))
    """
    return _saved(path, lambda: features.replicate_cv(_view(before, after, after_value, roles)))


@_documented
def missingness(
    before: Data,
    after: After | None = None,
    *,
    after_value: str | None = None,
    path: _Path = None,
    **roles: Unpack[Roles],
) -> Figure:
    """The share of the features that each sample lacks, and how many samples features are in.

    Parameters
    ----------
    {tables}
    {path}
    **roles

    Examples
    --------
    >>> figure = plexnorm.plot.missingness(plexnorm.simulate(features=200, dropout=0.05))
    """
    return _saved(path, lambda: samples.missingness(_view(before, after, after_value, roles)))


@_documented
def fold_changes(
    before: Data,
    after: After | None = None,
    *,
    groups: Iterable[Label] | None = None,
    after_value: str | None = None,
    path: _Path = None,
    **roles: Unpack[Roles],
) -> Figure:
    """Box plots of the features' log2 fold changes between groups of samples, as for pairwise.

    The groups are the conditions; without them those of a pairwise fit, or else single samples.
    A fold change is the difference of two groups' mean log2 values. Whiskers reach 5% and 95%.

    Parameters
    ----------
    {tables}
    groups
        The baseline, then the groups to compare with it. By default the first 13, in order.
    {path}
    **roles

    Examples
    --------
    >>> cohort = plexnorm.simulate(features=200, shift=1)
    >>> centred = plexnorm.center(cohort)
    >>> figure = plexnorm.plot.fold_changes(cohort, centred, groups=["control", "case"])
    """
    names = (
        None if groups is None else list(dict.fromkeys(map(str, Labels().check("groups", groups))))
    )
    if names and len(names) < 2:
        raise OptionError("groups must name the baseline and at least one other group.")
    further = {"contrasts": True, "groups": names}
    return _saved(
        path, lambda: features.fold_changes(_view(before, after, after_value, roles, **further))
    )


@_documented
def convergence(fit: Fit, *, path: _Path = None) -> Figure:
    """What an iterative method holds against its tolerance, at each iteration.

    Parameters
    ----------
    fit
        A fit of a method that iterates.
    {path}

    Examples
    --------
    >>> figure = plexnorm.plot.convergence(plexnorm.constand.fit(plexnorm.simulate(features=200)))
    """
    if _fit_of(fit).trail.is_empty():
        raise DataError(
            f"This fit of {fit.method} did not iterate, so it has no convergence to show."
        )
    return _saved(path, lambda: fits.convergence(fit))


@_documented
def tampor_stages(data: Data, fit: Fit, *, path: _Path = None, **roles: Unpack[Roles]) -> Figure:
    """TAMPOR's input, the naive ratio to the references and the result, side by side.

    The rows show distributions, mean against SD, and principal components. With ``mode="all"``
    the naive ratio is to all the samples of the batch.

    Parameters
    ----------
    data
        The table that was fitted.
    fit
        A fit of tampor, which names the columns.
    {path}
    **roles

    Examples
    --------
    >>> cohort = plexnorm.simulate(features=200, missing=0)
    >>> figure = plexnorm.plot.tampor_stages(cohort, plexnorm.tampor.fit(cohort, center="mean"))
    """
    _fit_of(fit, "tampor")
    return _saved(path, lambda: fits.tampor_stages(_view(data, fit, None, roles, tampor=fit)))


@_documented
def ratio_intensity(data: Data, fit: Fit, *, path: _Path = None) -> Figure:
    """The log2 ratio of the duplicates against intensity, with the edges of the bins.

    Parameters
    ----------
    data
        The table that was fitted.
    fit
        A fit of weighted_ratios.
    {path}

    Examples
    --------
    >>> psms = plexnorm.simulate(features=6000, batches=1, channels=2, proteins=1500, missing=0)
    >>> fit = plexnorm.weighted_ratios.fit(psms, sample="channel", duplicates=("c1", "c2"))
    >>> figure = plexnorm.plot.ratio_intensity(psms, fit)
    """
    _fit_of(fit, "weighted_ratios")
    return _saved(path, lambda: fits.ratio_intensity(duplicates(as_frame(data).lazy(), fit), fit))


@_documented
def bin_weights(fit: Fit, *, path: _Path = None) -> Figure:
    """The weight of each intensity bin.

    Parameters
    ----------
    fit
        A fit of weighted_ratios.
    {path}

    Examples
    --------
    >>> psms = plexnorm.simulate(features=6000, batches=1, channels=2, proteins=1500, missing=0)
    >>> fit = plexnorm.weighted_ratios.fit(psms, sample="channel", duplicates=("c1", "c2"))
    >>> figure = plexnorm.plot.bin_weights(fit)
    """
    return _saved(path, lambda: fits.bin_weights(_fit_of(fit, "weighted_ratios")))


@_documented
def error_curves(fit: Fit, *, path: _Path = None) -> Figure:
    """The relative error to expect of a protein, by its weight and number of peptides.

    Parameters
    ----------
    fit
        A fit of weighted_ratios.
    {path}

    Examples
    --------
    >>> psms = plexnorm.simulate(features=6000, batches=1, channels=2, proteins=1500, missing=0)
    >>> fit = plexnorm.weighted_ratios.fit(psms, sample="channel", duplicates=("c1", "c2"))
    >>> figure = plexnorm.plot.error_curves(fit)
    """
    return _saved(path, lambda: fits.error_curves(_fit_of(fit, "weighted_ratios")))

"""Each feature's level, covariate effects and deviation, and whether it can be adjusted."""

import numpy as np

from plexnorm.core.keys import Floats, Mask
from plexnorm.core.source import Measurements
from plexnorm.methods.combat.bayes import Cells
from plexnorm.methods.combat.covariates import Covariates
from plexnorm.methods.combat.moments import ROUNDING, Moments, Part, parts


class Features:
    """The linear model of every feature, as arrays by id, and its standardized `cells`."""

    def __init__(self, data: Measurements, covariates: Covariates, reference: int | None) -> None:
        self._covariates, self._reference = covariates, reference
        self._batch_sizes = data.count_per_batch(data.sample_counts > 0)
        self.level, self._squares, self._n, self.n_batches = np.zeros((4, data.n_features))
        self.is_constant, self.is_confounded = np.zeros((2, data.n_features), bool)
        self.in_reference = np.ones(data.n_features, bool)
        self.coefficients = np.full((data.n_features, len(covariates)), np.nan)
        self.cells = [self._fit(part) for part in parts(data, len(covariates))]

        self.varies: Mask = self._squares > ROUNDING * self._n
        self.varies &= ~self.is_constant & ~self.is_confounded
        self.is_adjusted: Mask = self.varies & (self.n_batches > 1)
        self.is_unchanged: Mask = self.is_constant | (self.n_batches == 1)
        # sva divides by n, but by n - 1 in every feature once a single value is missing.
        has_gaps = (data.feature_counts[self.is_adjusted] < self._batch_sizes.sum()).any()
        self.sd: Floats = np.sqrt(self._squares / np.where(self.varies, self._n - has_gaps, np.nan))
        for cells in self.cells:
            cells.standardize(self.sd[cells.feature])

    def _fit(self, part: Part) -> Cells:
        at, n = part.features, part.count(part.cell)
        moments = Moments.of(part.cell, part.values, n)
        self.is_constant[at] = moments.is_constant(self._batch_sizes)
        self.n_batches[at] = np.count_nonzero(n, axis=1)
        if len(self._covariates):
            moments = self._without_covariates(part, moments)

        weights = (n > 0) * self._batch_sizes
        self.level[at] = (weights * moments.mean).sum(axis=1) / np.maximum(weights.sum(axis=1), 1)
        self._squares[at], self._n[at] = moments.squares.sum(axis=1), n.sum(axis=1)
        if self._reference is not None:
            # What the reference batch cannot tell of a feature stays that of all the batches.
            own_n, own_squares = n[:, self._reference], moments.squares[:, self._reference]
            self.in_reference[at] = own_n > 0
            np.copyto(self.level[at], moments.mean[:, self._reference], where=own_n > 0)
            np.copyto(self._n[at], own_n, where=own_squares > ROUNDING * own_n)
            np.copyto(self._squares[at], own_squares, where=own_squares > ROUNDING * own_n)
        return moments.cells(at, self.level, n > 0)

    def _without_covariates(self, part: Part, raw: Moments) -> Moments:
        at, sample = part.features, part.sample.to_numpy().astype(np.intp)
        deviation = part.values - raw.mean.take(part.cell)
        found, confounded = self._covariates.regress(part.cell, sample, deviation, raw.n)
        self.coefficients[at] = found
        self.is_confounded[at] = confounded.any(axis=1) & ~self.is_constant[at]
        effect = self._covariates.effect(found, part.cell // part.shape[1], sample)
        return Moments.of(part.cell, np.subtract(part.values, effect, out=deviation), raw.n)

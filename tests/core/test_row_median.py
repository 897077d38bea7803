import warnings

import numpy as np
import polars as pl
import pytest

from plexnorm.core.row_median import with_row_median
from support import assert_close


@pytest.mark.parametrize("width", range(1, 41))
def test_agrees_with_numpy(width):
    random = np.random.default_rng(width)
    values = random.normal(size=(600, width)).round(1)
    values[random.random(values.shape) < np.linspace(-0.5, 1, 600)[:, None]] = np.nan
    frame = pl.DataFrame(values).fill_nan(None)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        expected = np.nanmedian(values, axis=1)
    assert_close(with_row_median(frame.lazy(), frame.columns).collect()["value"], expected)

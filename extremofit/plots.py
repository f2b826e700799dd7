"""Plots of extremograms, fits, models and fields.

Each draws on `ax`, or on a new figure, and returns the axes. `overview`, `lag_maps` and `windows`
have several panels, and return their figure.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

from extremofit._core import ExtremofitError
from extremofit.reporting import (
    areal_levels,
    by_distance,
    by_level,
    by_time_lag,
    field,
    held_out,
    lag_map,
    lag_maps,
    overview,
    pairs,
    reduction_factors,
    resamples,
    residuals,
    stability,
    station_residuals,
    storm,
    variogram,
    windows,
)
from extremofit.studies import PermutationTest

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = [
    "areal_levels",
    "by_distance",
    "by_level",
    "by_time_lag",
    "field",
    "held_out",
    "lag_map",
    "lag_maps",
    "overview",
    "pairs",
    "permutation",
    "reduction_factors",
    "resamples",
    "residuals",
    "stability",
    "station_residuals",
    "storm",
    "variogram",
    "windows",
]


def permutation(test: PermutationTest, ax: Axes | None = None) -> Axes:
    """Draw the extremogram with the band that holds under independence.

    Parameters
    ----------
    test : PermutationTest
        From `permutation_test`.
    ax
        As for `by_distance`.

    Returns
    -------
    Axes
        The axes drawn on.

    Examples
    --------
    >>> import extremofit as xf
    >>> series = xf.simulate("fractional", [1, 1], shape=(2000,), rng=1)
    >>> xf.plots.permutation(xf.permutation_test(series, range(1, 21), rng=1)).get_xlabel()
    'Time lag (steps)'
    """
    if not isinstance(test, PermutationTest):
        raise ExtremofitError(
            f"this plot takes the result of xf.permutation_test, not {type(test).__name__}"
        )
    return test.plot(ax)

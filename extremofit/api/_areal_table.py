"""What takes a table of areal levels back: its plot, and the check that it is one."""

from typing import TYPE_CHECKING

import pandas as pd

from extremofit._core import ExtremofitError
from extremofit.reporting import draw_areal_levels
from extremofit.risk import COLUMNS

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def areal_levels(table: pd.DataFrame, ax: "Axes | None" = None) -> "Axes":
    """Draw the levels of an areal mean against their return period, with those observed.

    Parameters
    ----------
    table : DataFrame
        From `GLSEResults.areal_level`, or some of its rows. Each duration gets a curve.
    ax : Axes, optional
        Where to draw; by default a new figure.

    Returns
    -------
    Axes
        Those drawn on.

    Examples
    --------
    >>> import numpy as np, extremofit as xf
    >>> series = np.log1p(xf.simulate("fractional", [0.9, 1], shape=(4000,), rng=1))
    >>> table = xf.fit(series).areal_level(return_period=[1, 10, 30], per_year=365)
    >>> xf.plots.areal_levels(table).get_xlabel()
    'Return period (years)'
    """
    return draw_areal_levels(checked_levels("table", table), ax)


def checked_levels(name: str, table: pd.DataFrame) -> pd.DataFrame:
    """Refuse what is no table of `areal_level`."""
    if not isinstance(table, pd.DataFrame):
        raise ExtremofitError(f"{name} must be a table of areal_level, not {type(table).__name__}")
    is_table = "record" in table.attrs and len(table)
    if not (is_table and table.index.nlevels == 2 and set(COLUMNS) <= set(table)):
        raise ExtremofitError(
            f"{name} must be what areal_level returns, with its columns and both levels of its "
            "index; choose rows with a list, as in table.loc[['6h']]"
        )
    return table

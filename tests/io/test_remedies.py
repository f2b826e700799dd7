"""Whoever copies the option from an error about an array gets the right result."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf

VALUES = np.random.default_rng(0).gumbel(size=(3, 4, 6))
AXES = {"x": [0.0, 2, 4], "y": [1.0, 2, 3, 4], "time": pd.date_range("2020", periods=6)}
GRID = xr.DataArray(VALUES, AXES, name="rain")


@pytest.mark.parametrize(
    "labels",
    [
        [850, 500],
        np.float32([0.1, 0.35]),
        [np.nan, np.nan],
        [b"mean", b"spread"],
        pd.to_timedelta([90, 180], unit="min"),
        None,
    ],
)
def test_a_surplus_axis(assert_same, advice, labels):
    array = xr.concat([GRID, GRID + 1], "kind")
    array = array if labels is None else array.assign_coords(kind=labels)
    select = advice("select", lambda: xf.as_field(array))
    assert_same(xf.as_field(array, **select), xf.as_field(GRID))


@pytest.mark.parametrize(
    ("option", "array", "expected"),
    [
        (
            "variable",
            xr.Dataset({"count": GRID > 0, "rain": GRID.assign_attrs(units="mm")}),
            VALUES,
        ),
        ("coordinates", GRID.rename(x="lon", y="lat").assign_coords(lon=[0, 2e3, 4e3]), VALUES),
        ("coordinates", GRID.assign_coords(x=[0, 2e3, 4e3]).assign_attrs(crs=4326), VALUES),
        ("coordinates", GRID[:, 0].drop_vars("y").rename(x="lon"), VALUES[:, 0]),
        ("replicates", GRID.assign_coords(time=[1, 2, 2, 3, 4, 5]), VALUES),
        ("replicates", GRID.assign_coords(time=[0, 2, 5, 7, 10.5, 13]), VALUES),
        ("dims", GRID[:, 0].assign_coords(x=["a", "b", "c"]), VALUES[:, 0]),
        ("missing", GRID.where(GRID < 2, -32768), np.where(VALUES < 2, VALUES, np.nan)),
        ("missing", GRID.where(GRID < 2, -np.inf), np.where(VALUES < 2, VALUES, np.nan)),
    ],
)
def test_other_doubts(advice, option, array, expected):
    field = xf.as_field(array, **advice(option, lambda: xf.as_field(array)))
    np.testing.assert_array_equal(field.values, expected)


def test_a_misspelt_option_is_named():
    with pytest.raises(xf.ExtremofitError, match="did you mean timezone"):
        xf.as_field([1, 2], time_zone="UTC")
    with pytest.raises(xf.ExtremofitError, match="no option sheet"):
        xf.as_field([1, 2], sheet=1)

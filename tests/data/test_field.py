import pickle
import pickletools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf
from extremofit.data import label, options_of, seasons_of, stamps_of, with_rows


def timed(stamps):
    return xf.as_field(pd.Series(1.0, stamps))


def test_other_rows_keep_the_sites_and_lose_the_dates():
    table = pd.DataFrame(1.0, pd.date_range("2020-01-01", periods=3), ["A", "B"])
    field = xf.as_field(table, stations={"lon": [6, 7], "lat": [50, 51], "name": ["A", "B"]})
    longer = with_rows(field, replace(field.layout, n_rows=5))
    array = label(longer, longer.values)
    assert array.shape == (2, 5)
    assert np.isnan(array).all()
    assert (array.lon.values.tolist(), longer.steps.tolist()) == ([6, 7], [0, 1, 2, 3, 4])
    assert stamps_of(longer) is None


def test_seasons():
    field = timed(pd.date_range("2000-11-01", periods=5, freq="MS"))
    codes, names = seasons_of(field, "season")
    assert [names[code] for code in codes] == ["SON", "DJF", "DJF", "DJF", "MAM"]
    assert seasons_of(field, list("babab"))[0].tolist() == [1, 0, 1, 0, 1]
    years = timed((1990 + np.arange(24) / 12).round(2))
    assert seasons_of(years, "month")[0].tolist() == list(range(12)) * 2
    for by, message in (("month", "needs dates"), ("moth", "'month'"), ([1], "each of the 3 rows")):
        with pytest.raises(xf.ExtremofitError, match=message):
            seasons_of(xf.as_field([1, 2, 3]), by)


@pytest.mark.parametrize(
    "stamps",
    [
        pd.date_range("2020-03-28", periods=60, freq="h", tz="Europe/Berlin").delete(5),
        xr.date_range("2020-02-01", periods=60, calendar="360_day").delete(5),
    ],
)
def test_a_pickle_names_the_loader_alone_and_keeps_all(stamps):
    array = xr.DataArray(np.arange(118.0).reshape(2, 59), {"station": ["A", "B"], "time": stamps})
    field = xf.as_field(array.rename("rain"), stations={"A": (0, 0), "B": (3, 4)}, time_unit="h")
    stored = pickle.dumps(field)
    words = {word for _, word, _ in pickletools.genops(stored) if isinstance(word, str)}
    assert {word for word in words if word.startswith(("extremofit.", "xarray"))} == {
        "extremofit.storage"
    }
    again = pickle.loads(stored)
    xr.testing.assert_identical(again.to_xarray(), field.to_xarray())
    assert list(stamps_of(again)) == list(stamps)
    assert (again.layout, again.steps.tolist()) == (field.layout, field.steps.tolist())
    assert [note.code for note in again.notes] == ["time-gaps"]
    assert options_of(again) == {"stations": True, "time_unit": "h"}

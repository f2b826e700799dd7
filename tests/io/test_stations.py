import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pyproj import Geod
from scipy.spatial.distance import pdist

import extremofit as xf
from extremofit.data import covariates_of, to_plane
from tests.io.checks import warns


def positions(lon, lat, **options):
    table = pd.DataFrame({"lon": lon, "lat": lat})
    return xf.as_field(np.ones((len(lon), 50)), stations=table, **options).layout.positions


def long_form(wide):
    return wide.reset_index().melt("date", var_name="station", value_name="rain")


def test_stations_are_matched_by_name(gauges, places):
    field = xf.as_field(gauges, stations=places.rename(columns={"lon": "x", "lat": "y"}))
    assert field.layout.names == ("De Bilt", "Genève", "Zürich")
    np.testing.assert_array_equal(field.values, gauges[list(field.layout.names)].T)
    assert field.layout.positions.tolist() == [[5.18, 52.1], [6.14, 46.2], [8.55, 47.37]]


@pytest.mark.slow
@settings(max_examples=10)
@given(st.permutations(range(3)), st.permutations(range(3)), st.integers(0, 99))
def test_order_and_form_change_nothing(assert_same, gauges, places, columns, rows, seed):
    expected = xf.as_field(gauges, stations=places)
    wide, table = gauges.iloc[:, columns].sample(frac=1, random_state=seed), places.iloc[rows]
    long = long_form(wide).dropna().sample(frac=1, random_state=seed)
    across = table.merge(wide.T, left_on="station", right_index=True)
    array = xr.DataArray(wide, dims=("time", "id"))
    melted = long.rename(columns={"station": "variable"})
    for data in (
        wide,
        long,
        melted,
        wide.stack(),
        long.set_index(["station", "date"]),
        array,
        array.T,
    ):
        assert_same(xf.as_field(data, stations=table.set_index("station")), expected)
    for data in (long.merge(table), across, expected.to_xarray()):
        assert_same(xf.as_field(data), expected)


@pytest.mark.parametrize(
    ("lon", "lat", "km"),
    [([0, 1], [60, 60], 55.8), ([179.5, -179.5], [0, 0], 111.3), ([359.5, 0.5], [0, 0], 111.3)],
)
def test_known_distances(lon, lat, km):
    (x0, _), (x1, _) = found = positions(lon, lat)
    assert pdist(found)[0] == pytest.approx(km, abs=0.05)
    assert x1 > x0


@given(st.floats(-180, 180), st.floats(-85, 85), st.integers(0, 99))
def test_a_regions_distances_are_geodesic(lon0, lat0, seed):
    rng = np.random.default_rng(seed)
    lon, lat = (lon0 + rng.uniform(-2, 2, 6) + 180) % 360 - 180, lat0 + rng.uniform(-2, 2, 6)
    i, j = np.triu_indices(6, 1)
    truth = Geod(ellps="WGS84").inv(lon[i], lat[i], lon[j], lat[j])[2] / 1000
    np.testing.assert_allclose(pdist(positions(lon, lat)), truth, rtol=1e-3)
    np.testing.assert_allclose(positions(lon % 360, lat), positions(lon, lat), atol=1e-5)


def test_places_go_to_the_plane_of_the_stations(gauges, places):
    layout = xf.as_field(gauges, stations=places).layout
    points = places.set_index("station").loc[list(layout.names)].to_numpy()
    np.testing.assert_array_equal(to_plane(layout, points), layout.positions)
    with pytest.raises(xf.ExtremofitError, match="lat = 120"):
        to_plane(layout, [[0, 120]])


def test_a_continent_is_too_large_for_a_plane():
    with warns("wide-network"):
        positions([-10, 60, 120], [40, 60, 30])


def test_what_cannot_be_degrees_must_be_declared_planar():
    with pytest.raises(xf.ExtremofitError, match=r"'lat' reaches 120.*coordinates='planar'"):
        positions([0, 1], [60, 120])
    assert positions([0, 1], [60, 120], coordinates="planar").tolist() == [[0, 60], [1, 120]]


def test_x_and_y_can_be_declared_degrees(assert_same, gauges, places):
    renamed = places.rename(columns={"lon": "X", "lat": "Y"})
    field = xf.as_field(gauges, stations=renamed, coordinates="degrees")
    assert_same(field, xf.as_field(gauges, stations=places))


def test_columns_with_other_names_are_declared(assert_same, gauges, places):
    table = places.set_axis(["Ort", "L", "B"], axis=1)
    data = long_form(gauges).set_axis(["when", "Ort", "mm"], axis=1)
    field = xf.as_field(data, stations=table, dims="station=Ort,lon=L,lat=B")
    assert_same(field, xf.as_field(gauges, stations=places))


def test_a_unit_in_a_columns_name(gauges, places):
    table = places.rename(columns={"lon": "Easting (km)", "lat": "northing_km"})
    assert xf.as_field(gauges, stations=table).layout.space_unit == "km"


def test_stations_on_one_side_are_named(gauges, places):
    places.loc[0, "station"] = "Bern"
    with pytest.warns(xf.ExtremofitWarning) as caught:
        field = xf.as_field(gauges, stations=places)
    assert [
        str(w.message).split(": ")[1] for w in caught if w.category is xf.ExtremofitWarning
    ] == ["Genève.", "Bern."]
    assert field.layout.names == ("De Bilt", "Zürich")
    assert "Genève" in field.notes[0]


def test_a_station_without_a_position_is_named(gauges, places):
    places.loc[0, "lat"] = -9999
    with pytest.raises(xf.ExtremofitError, match=r"row 0, column 'lat'.*missing=-9999"):
        xf.as_field(gauges, stations=places)
    with warns("stations-unlocated", stations="Genève"):
        assert xf.as_field(gauges, stations=places, missing=-9999).layout.site_shape == (2,)


def test_names_match_across_spellings(assert_same, gauges, places):
    expected = xf.as_field(gauges, stations=places)
    assert_same(
        xf.as_field(gauges.set_axis(["ZURICH ", "De.Bilt", "geneve"], axis=1), stations=places),
        expected,
    )
    field = xf.as_field(
        gauges.set_axis(["X7", "010", 2.0], axis=1), stations=places.assign(id=[2, 7, 10])
    )
    assert field.layout.names == ("2", "7", "10")
    long = long_form(gauges)
    long.loc[:4, "station"] = "zurich"
    assert_same(xf.as_field(long, stations=places), expected)


def test_stations_that_differ_only_in_case_stay_apart(gauges):
    wide = gauges.set_axis(["a", "A", "b"], axis=1)
    for data in (wide, long_form(wide)):
        field = xf.as_field(data, stations={"A": (0, 0), "a": (1, 1), "b": (2, 2)})
        np.testing.assert_array_equal(field.values, wide[["A", "a", "b"]].T)


def test_numbered_columns_match_the_numbered_rows(gauges, places):
    table = places.drop(columns="station").set_axis(["x", "y"], axis=1)
    field = xf.as_field(gauges.set_axis([2, 0, 1], axis=1), stations=table)
    np.testing.assert_array_equal(field.layout.positions, table)
    np.testing.assert_array_equal(field.values[2], gauges.iloc[:, 0])


def test_series_without_coordinates_keep_their_order(gauges):
    layout = xf.as_field(gauges).layout
    assert (layout.kind, layout.names, layout.n_space) == ("series", tuple(gauges), 0)
    for data in (gauges.reset_index().melt("date"), xr.DataArray(gauges.rename_axis(None))):
        assert xf.as_field(data).layout.names == layout.names
    assert xf.as_field(gauges, variable="geneve,zurich").layout.names == ("Genève", "Zürich")
    one = xf.as_field(gauges, variable="De Bilt")
    assert (one.layout.site_shape, one.name) == ((), "De Bilt")


@pytest.mark.parametrize("names", [["x", "y", "z"], ["u", "v", "T"], ["East", "North", "NO"]])
def test_series_may_have_the_names_of_axes(gauges, names):
    wide = gauges.set_axis(names, axis=1)
    assert xf.as_field(wide).layout.names == tuple(names)
    long = long_form(gauges).rename(columns={"rain": names[2]})
    np.testing.assert_array_equal(xf.as_field(long).values, gauges.T)


def test_a_station_may_have_the_name_of_a_time(gauges):
    field = xf.as_field(
        gauges.set_axis(["HH", "DD", "B"], axis=1), stations={"HH": 1, "DD": 2, "B": 3}
    )
    assert (field.layout.names, field.layout.n_space) == (("B", "DD", "HH"), 1)


def test_scattered_sites_of_a_long_table_are_stations(gauges, places):
    table = long_form(gauges).merge(places).drop(columns="station")
    expected = xf.as_field(gauges, stations=places)
    np.testing.assert_array_equal(xf.as_field(table).layout.positions, expected.layout.positions)
    np.testing.assert_array_equal(xf.as_field(table).values, expected.values)


def test_replicates_have_no_gaps_and_may_share_a_year():
    table = pd.DataFrame({"year": [2010, 1990, 1990], "a": [3, 1, 2], "b": [6, 4, 5]})
    field = xf.as_field(table, replicates=True)
    assert (field.steps.tolist(), field.values[0].tolist()) == ([0, 1, 2], [1, 2, 3])
    assert not field.layout.has_time


def test_a_long_table_with_several_quantities(assert_same, gauges):
    long = long_form(gauges)
    with pytest.raises(xf.ExtremofitError, match=r"rain, wind.*variable="):
        xf.as_field(long.assign(wind=1))
    stacked = pd.concat([long.assign(kind="rain"), long.assign(kind="wind", rain=0)])
    with pytest.raises(xf.ExtremofitError, match=r"row 0 and row 60.*select="):
        xf.as_field(stacked)
    assert_same(xf.as_field(stacked, select={"kind": "rain"}), xf.as_field(gauges))
    assert_same(xf.as_field(long.assign(wind=1), variable="rain"), xf.as_field(gauges))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda t: t.drop(columns="station"), "never by position"),
        (lambda t: t.drop(columns="lat"), "found no coordinates"),
        (lambda t: t.assign(station=list("abc")), "no station of the data"),
        (
            lambda t: t.assign(station=["Zürich", "Zürich", "De Bilt"]),
            "several positions for Zürich",
        ),
        (lambda t: t[:0], "no rows"),
        (lambda t: 5, "stations must be"),
    ],
)
def test_a_bad_table_of_stations(gauges, places, change, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.as_field(gauges, stations=change(places))


def test_a_station_that_moves_is_refused(gauges, places):
    table = long_form(gauges).merge(places)
    table.loc[0, "lon"] += 1
    with pytest.raises(xf.ExtremofitError, match="'lon' changes within the station Zürich"):
        xf.as_field(table)


def test_limits_are_checked_before_allocating():
    n = 40_000
    table = pd.DataFrame({"time": np.arange(n) // 2, "station": np.arange(n), "v": 1.0})
    with pytest.raises(xf.ExtremofitError, match=r"800,000,000 values .* limit"):
        xf.as_field(table)
    with pytest.raises(xf.ExtremofitError, match="100,001 stations"):
        xf.as_field(np.ones((100_001, 2)), dims=("station", "time"))
    with pytest.raises(xf.ExtremofitError, match="7 space axes"):
        xf.as_field(np.ones((2,) * 7), dims=tuple("abcdefg"))


@pytest.mark.parametrize("names", [("S1", "S2"), ("East", "North"), ("X1", "X2")])
def test_stations_may_have_the_names_of_coordinates(names):
    table = pd.DataFrame(np.random.default_rng(0).random((9, 2)), columns=list(names))
    field = xf.as_field(table, stations=dict(zip(names, [(0, 1), (3, 4)], strict=True)))
    assert field.layout.names == names
    assert field.layout.positions.tolist() == [[0, 1], [3, 4]]


def test_heights_follow_their_stations_and_units_can_be_stated(gauges, places):
    field = xf.as_field(gauges, stations=places.assign(Altitude=[375, -9999, 2]), units="mm")
    heights = field.to_xarray()["elevation"].sel(station=["De Bilt", "Genève", "Zürich"])
    np.testing.assert_array_equal(heights, [2, 375, np.nan])
    assert field.units == "mm"
    assert field.layout == xf.as_field(gauges, stations=places.assign(height="high")).layout


@pytest.mark.parametrize("dims", [None, ("date", "station"), "time=date"])
def test_dims_may_list_the_familiar_columns_of_a_table(assert_same, gauges, dims):
    assert_same(xf.as_field(long_form(gauges), dims=dims), xf.as_field(gauges))


def test_a_listed_column_of_unknown_role_is_refused_with_a_remedy(assert_same, advice, gauges):
    table = gauges.reset_index(names="q")
    dims = advice("dims", lambda: xf.as_field(table, dims=["q"]))
    assert_same(xf.as_field(table, **dims), xf.as_field(gauges))


def test_a_first_column_that_rises_evenly_is_the_time():
    table = pd.DataFrame({"q": [0, 2, 4, 6, 10], "flow": [5.0, 1, 4, 2, 3]})
    with warns("time-column-assumed", column="q"):
        field = xf.as_field(table)
    assert (field.steps.tolist(), field.values.tolist()) == ([0, 1, 2, 3, 5], [5, 1, 4, 2, 3])


def test_a_code_among_an_arrays_coordinates_is_no_position(advice, gauges):
    places = {"x": ("id", [1e5, -9999, 2e5]), "y": ("id", [5e5, -9999, 6e5])}
    array = xr.DataArray(gauges, dims=("time", "id")).assign_coords(places)
    missing = advice("missing", lambda: xf.as_field(array))
    with warns("stations-unlocated", stations="De Bilt"):
        field = xf.as_field(array.fillna(-9999), **missing)
    assert field.layout.positions.tolist() == [[2e5, 6e5], [1e5, 5e5]]


def test_a_small_code_is_a_position_only_among_its_neighbours(gauges, places):
    places, coded = places.assign(lon=[-98.0, -99, -100]), gauges.fillna(-99)
    assert xf.as_field(coded, stations=places, missing=-99).layout.site_shape == (3,)
    with warns("stations-unlocated", stations="Zürich"):
        xf.as_field(coded, stations=places.assign(lat=[40, -99, 41]), missing=-99)


def test_a_code_is_no_covariate_of_a_pair(gauges, places):
    pairs = pd.DataFrame({"first": "Genève", "second": ["Zürich", "De Bilt"], "km": [230, -9999]})
    field = xf.as_field(gauges, stations=places, pairs=pairs)
    np.testing.assert_array_equal(covariates_of(field.layout)["km"][1, ::2], [np.nan, 230])

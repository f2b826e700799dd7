"""Networks of stations, and series without coordinates."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import least_squares
from scipy.special import erfc

import extremofit as xf
from extremofit.extremogram import lag_choice
from tests.extremogram.brute import (
    assert_same_counts,
    by_block,
    grid,
    indicators,
    network,
    partner,
)


def by_offset(emp):
    frame = emp.to_frame()
    return frame.groupby([c for c in ("h1", "h2", "u") if c in frame])[["pairs", "joint"]].sum()


def storms(rng, positions, n_rows, radius):
    """Each row is a bump at a random place, so dependence ends at twice its radius."""
    centres = rng.uniform(-radius, 1 + radius, (n_rows, 2))
    distance = np.linalg.norm(positions[:, None] - centres, axis=-1)
    return np.maximum(radius - distance, 0) + 1e-6 * rng.random(distance.shape)


@pytest.mark.parametrize("A", [(1, np.inf), (0.7, 2)])
def test_pairs_equal_brute_force(rng, A, tiny_pieces):
    values, positions = rng.random((7, 90)), rng.random((7, 2))
    values[rng.random(values.shape) < 0.2] = np.nan
    steps = np.cumsum(rng.choice([1, 1, 2, 50], 90))
    field = network(values, positions, steps - steps[0])
    emp = xf.empirical_extremogram(field, quantile=0.7, A=A, max_distance=0.6, time_lags=[0, 1, 3])
    flags = indicators(values, 0.7, A=A)
    expected = {
        (i, j, u)
        for i, j in np.ndindex(7, 7)
        for u in (0, 1, 3)
        if np.linalg.norm(positions[j] - positions[i]) <= 0.6
        and (u or positions[j, 0] > positions[i, 0])
    }
    frame = emp.to_frame()
    found = [(int(row.first[1:]), int(row.second[1:]), row.u) for row in frame.itertuples()]
    assert sorted(found) == sorted(expected)
    for k, (i, j, u) in enumerate(found):
        seen, _, _, in_b = partner(flags, (0, u), field.steps)[:, j]
        np.testing.assert_array_equal(emp.offsets[k, :2], positions[j] - positions[i])
        np.testing.assert_array_equal(emp.counts.pairs[k], flags[0, i] & seen)
        np.testing.assert_array_equal(emp.counts.joint[k], flags[2, i] & in_b)
    assert emp.exceedances == flags[1].sum()
    assert emp.conf_int().index.names == ["first", "second", "u"]


@pytest.mark.parametrize("side", [4, 12])
@pytest.mark.parametrize("margins", ["local", "common"])
def test_a_grid_and_its_cells_as_stations_agree_lag_by_lag(rng, side, margins):
    cube = rng.random((side, side, 70))
    cube[rng.random(cube.shape) < 0.1] = np.nan
    stations = network(cube.reshape(-1, 70), np.indices((side, side)).reshape(2, -1).T)
    options = {"quantile": 0.7, "margins": margins, "max_distance": 3, "time_lags": [0, 1, 2]}
    as_grid, as_stations = (xf.empirical_extremogram(d, **options) for d in (grid(cube), stations))
    pd.testing.assert_frame_equal(by_offset(as_grid), by_offset(as_stations))
    assert any("of equal offset" in note for note in as_stations.notes) == (side == 12)


def test_station_order_and_unit_change_nothing(rng):
    positions = rng.random((100, 2))
    names = [f"g{i}" for i in range(100)]
    table = pd.DataFrame(storms(rng, positions, 400, 0.3).T, columns=names)
    places = pd.DataFrame(positions, names, ["x", "y"])
    one = xf.empirical_extremogram(xf.as_field(table, stations=places), quantile=0.9)
    moved = places.sample(frac=1, random_state=0) * 1000 + 5e6
    other = xf.empirical_extremogram(xf.as_field(table.iloc[:, ::-1], stations=moved), quantile=0.9)
    assert any("pooled" in note for note in one.notes)
    np.testing.assert_array_equal(one.joint, other.joint)
    np.testing.assert_allclose(one.offsets * [1000, 1000, 1], other.offsets, atol=1e-5)


def test_binning_keeps_all_pairs_and_adds_no_bias_to_speak_of(rng):
    positions = rng.random((200, 2))
    field = network(rng.random((200, 60)), positions)
    emp = xf.empirical_extremogram(field, quantile=0.5, max_distance=0.7, time_lags=[0, 1, 2])
    first, second, delay, lag = emp.counter.plan.lags.links.T
    offsets = np.column_stack([positions[second] - positions[first], delay])
    within = (np.linalg.norm(positions[:, None] - positions, axis=-1) <= 0.7).sum()
    assert emp.pairs.sum() == 60 * (within - 200) // 2 + (59 + 58) * within
    assert len(emp) < 4000
    assert "first" not in emp.to_frame()

    def chi(h, scale, stretch, drift, decay, alpha):
        distance = np.hypot(h[:, 0] - drift * h[:, 2], stretch * h[:, 1])
        return erfc(np.sqrt(scale * distance**alpha + decay * h[:, 2]) / 2)

    # Without noise, what a fit to the pooled values misses is the bias of binning.
    truth, sizes = [6, 2, 0.05, 0.3, 1], np.bincount(lag)
    pooled = np.bincount(lag, chi(offsets, *truth)) / sizes
    assert abs(np.average(pooled - chi(emp.offsets, *truth), weights=sizes)) < 5e-4
    fit = least_squares(
        lambda p: chi(emp.offsets, *p) - pooled, [3, 1, 0.01, 1, 1.4], bounds=(0, 9)
    )
    np.testing.assert_allclose(fit.x, truth, rtol=0.01)
    some = emp.select([40, 3, len(emp) - 1])
    assert_same_counts(some.counter.count([some.quantile]), some)


@pytest.mark.parametrize("most", [4000, 10])
def test_two_gauges_at_one_place(rng, most, monkeypatch):
    monkeypatch.setattr(lag_choice, "MOST_UNBINNED", most)
    positions = rng.random((8, 2))
    positions[5] = positions[2]
    field = network(rng.random((8, 100)), positions, record="replicate")
    emp = xf.empirical_extremogram(field, quantile=0.5, max_distance=np.inf)
    assert emp.pairs[~emp.offsets.any(axis=1)].tolist() == [100]
    assert emp.pairs.sum() == 2800
    assert any("s002 and s005" in note for note in emp.notes)


def test_empty_and_constant_stations_are_named_and_left_out(rng):
    values = rng.random((5, 100))
    values[1], values[3] = np.nan, 4.0
    with pytest.warns(xf.ExtremofitWarning) as caught:
        emp = xf.empirical_extremogram(network(values, rng.random((5, 2))), max_distance=2)
    assert [str(warning.message) for warning in caught] == [
        "1 of 5 stations is left out for having no values: s001",
        "1 of 5 stations is left out for being constant: s003",
    ]
    assert set(emp.to_frame()["first"]) == {"s000", "s002", "s004"}
    assert emp.n_observed == 300
    assert sum("left out" in note for note in emp.notes) == 2


@pytest.mark.parametrize("radius", [0.1, 0.25])
def test_default_pairs_reach_as_far_as_dependence(rng, radius):
    positions = rng.random((80, 2))
    field = network(storms(rng, positions, 6000, radius), positions, record="replicate")
    emp = xf.empirical_extremogram(field, quantile=1 - np.pi * (radius / (1 + 2 * radius)) ** 2)
    assert 1.2 * radius < np.linalg.norm(emp.offsets, axis=1).max() < 2.4 * radius


def test_default_time_lags_follow_the_memory(rng):
    noise, positions = rng.random((4, 3005)), rng.random((4, 2))
    lasting = np.lib.stride_tricks.sliding_window_view(noise, 6, axis=1).max(axis=-1)
    for values, delays in [(noise, [0, 1, 2]), (lasting, [0, 1, 2, 3, 4])]:
        emp = xf.empirical_extremogram(network(values, positions), quantile=0.9)
        assert np.unique(emp.offsets[:, -1]).tolist() == delays


def test_the_pairs_of_a_single_snapshot_are_pooled(rng):
    field = network(rng.random((300, 1)), rng.random((300, 2)), record=None, increasing=(0,))
    with pytest.warns(xf.ExtremofitWarning, match="no extreme value"):
        emp = xf.empirical_extremogram(field, quantile=0.5, max_distance=0.15)
    assert emp.pairs.sum() < lag_choice.MOST_UNBINNED
    assert emp.pairs.mean() > 10


def test_an_increasing_network_has_blocks_of_neighbours(rng):
    values, positions = rng.random((40, 30)), np.column_stack([rng.permutation(40), np.zeros(40)])
    field = network(values, positions, increasing=(0, 1))
    counts = (xf.empirical_extremogram(field, quantile=0.7, max_distance=2, time_lags=[1])).counts
    above = indicators(values, 0.7)[1][np.argsort(positions[:, 0])]
    np.testing.assert_array_equal(counts.above, by_block(above, (0, 1), counts.edges))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_distance": 1e-6}, "the closest are"),
        ({"lags": [(1, 0, 0)]}, "these data are stations"),
        ({"max_distance": 2, "time_lags": range(15_000)}, "the limit is 10,000,000"),
        ({"max_distance": 2, "time_lags": range(300)}, "limit of 20,000"),
    ],
)
def test_refusals(rng, options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.empirical_extremogram(network(rng.random((40, 50)), rng.random((40, 2))), **options)


@pytest.mark.parametrize("normalize", ["pairs", "domain"])
@pytest.mark.parametrize(("tail", "sign"), [("upper", 1), ("lower", -1)])
def test_cross_extremogram_equals_brute_force(rng, normalize, tail, sign):
    table = pd.DataFrame(rng.normal(size=(200, 3)).round(1), columns=["a", "b", "c"])
    table.iloc[20:70, 1] = np.nan
    found = xf.cross_extremogram(table, [-2, 0, 1], quantile=0.8, normalize=normalize, tail=tail)
    assert len(found) == 27
    above = (sign * table > (sign * table).quantile(0.8)).astype(float).where(table.notna())
    for row in found.itertuples():
        ends = pd.concat([above[row.first], above[row.second].shift(-int(row.u))], axis=1)
        ends = ends.dropna().to_numpy()
        rate = ends.mean() if normalize == "pairs" else above[row.first].mean()
        assert (row.pairs, row.joint) == (len(ends), ends.prod(axis=1).sum())
        assert row.rho == pytest.approx(ends.prod(axis=1).mean() / rate)


def test_cross_extremogram_of_one_series_of_stations_and_of_a_grid(rng):
    values = rng.random((3, 200))
    single = xf.cross_extremogram(values[0])
    np.testing.assert_array_equal(single.rho, xf.empirical_extremogram(values[0], range(11)).values)
    assert len(xf.cross_extremogram(network(values, rng.random((3, 2)), record="replicate"))) == 9
    with pytest.raises(xf.ExtremofitError, match="use empirical_extremogram"):
        xf.cross_extremogram(grid(values))
    with pytest.raises(xf.ExtremofitError, match="use cross_extremogram"):
        xf.empirical_extremogram(pd.DataFrame(values.T, columns=["a", "b", "c"]))
    with pytest.raises(xf.ExtremofitError, match="limit is 2,000,000"):
        xf.cross_extremogram(network(rng.random((900, 50)), rng.random((900, 2))))


def test_dax_agrees_with_the_r_package_extremogram(data_dir):
    returns = xf.read(data_dir / "eustockmarkets.csv", transform="log-returns")
    table = xf.cross_extremogram(returns, [1, 2, 3], tail="lower", normalize="domain")
    dax = table.query("first == 'DAX' and second == 'DAX'")
    np.testing.assert_allclose(dax.rho, [0.1290, 0.0968, 0.1290], atol=3e-4)
    np.testing.assert_allclose(dax.rho, [0.1291, 0.0969, 0.1292], atol=5e-5)


def test_knmi_has_29_pairs_within_50_km(data_dir):
    stations = data_dir / "knmi_stations.csv"
    field = xf.read(data_dir / "knmi_gusts.csv", stations=stations, replicates=True)
    assert len(xf.empirical_extremogram(field, quantile=0.5, max_distance=0.5)) == 29

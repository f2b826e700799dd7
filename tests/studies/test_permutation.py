"""Bands under independence, on moving maxima whose range is known."""

import numpy as np
import pandas as pd
import pytest
from numpy.lib.stride_tricks import sliding_window_view

import extremofit as xf
from extremofit.studies.permutation import (
    rotate_observed,
    rotate_sites,
    shuffle_rows,
    shuffle_sites,
)


def moving_maximum(shape, window, seed=0):
    noise = np.random.default_rng(seed).random(np.add(shape, window) - 1)
    return sliding_window_view(noise, window).max(axis=tuple(range(-len(shape), 0)))


def test_the_range_in_time_and_in_space():
    cube = moving_maximum((12, 12, 400), (2, 2, 4))
    in_time = xf.permutation_test(cube, reps=39, rng=0)
    assert (in_time.shuffle, in_time.range, len(in_time.upper)) == ("time", 3, 50)
    assert "3 steps" in repr(in_time)
    in_space = xf.permutation_test(cube, shuffle="space", reps=39, rng=0)
    assert in_space.range == pytest.approx(np.sqrt(2))


def test_the_range_in_a_single_field():
    field = xf.as_field(moving_maximum((150, 150), (4, 1)), dims=("x", "y"))
    assert xf.permutation_test(field, [(h, 0) for h in range(1, 9)], reps=99, rng=0).range == 3


@pytest.mark.parametrize(("shuffle", "window"), [("time", (6, 6, 1)), ("space", (1, 1, 6))])
def test_bands_hold_their_level_whatever_the_other_dependence(shuffle, window):
    passed = []
    for seed in range(6):
        cube = moving_maximum((10, 10, 300), window, seed)
        table = xf.permutation_test(
            cube, shuffle=shuffle, quantile=0.8, reps=19, alpha=0.2, rng=seed
        ).to_frame()
        passed += [*((table.rho < table.lower) | (table.rho > table.upper))]
    assert 0.1 < np.mean(passed) < 0.3


def test_stations_that_all_depend_on_each_other():
    rng = np.random.default_rng(1)
    values = pd.DataFrame(np.maximum(rng.random((200, 1)), rng.random((200, 4))), columns=[*"abcd"])
    stations = pd.DataFrame({"station": [*"abcd"], "x": [0.0, 1, 3, 7], "y": [0.0, 1, 0, 0]})
    field = xf.as_field(values, stations=stations, replicates=True)
    test = xf.permutation_test(field, quantile=0.8, rng=0)
    assert test.dependent.tolist() == [True] * 6
    assert test.range == 7
    assert "at least" in repr(test)
    assert (test.pvalues == 1 / 200).all()


def test_lags_that_the_shuffle_cannot_test_have_no_band():
    cube = moving_maximum((4, 4, 200), (2, 2, 2))
    test = xf.permutation_test(cube, [(1, 0, 0), (0, 0, 1)], reps=39, rng=0)
    assert np.isnan(test.upper).tolist() == [True, False]
    with pytest.raises(xf.ExtremofitError, match="change shuffle"):
        xf.permutation_test(cube, [(1, 0, 0)])


def test_threads_do_not_change_the_bands():
    series = moving_maximum((500,), (2,))
    one, two = (xf.permutation_test(series, reps=39, rng=3, n_jobs=n) for n in (1, 2))
    pd.testing.assert_frame_equal(one.to_frame(), two.to_frame())


@pytest.mark.parametrize("rearrange", [shuffle_rows, rotate_sites, shuffle_sites])
def test_values_stay_at_their_site_and_in_their_season(rearrange):
    rng = np.random.default_rng(4)
    values = np.where(rng.random((3, 2, 40)) < 0.2, np.nan, rng.random((3, 2, 40)))
    groups = [np.arange(0, 40, 2), np.arange(1, 40, 2)]
    moved = rearrange(values, groups, rng)
    assert not np.array_equal(moved, values, equal_nan=True)
    for rows in groups:
        np.testing.assert_array_equal(np.sort(moved[..., rows]), np.sort(values[..., rows]))


def test_rotation_against_numpy():
    rng = np.random.default_rng(5)
    series = np.where(rng.random((20, 9)) < 0.5, np.nan, rng.random((20, 9)))
    turns, expected = rng.random(20), series.copy()
    for row, turn in zip(expected, turns, strict=True):
        seen = ~np.isnan(row)
        row[seen] = np.roll(row[seen], -int(turn * seen.sum()))
    rotate_observed(series, np.arange(9), turns)
    np.testing.assert_array_equal(series, expected)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"shuffle": "space"}, "no space axis"),
        ({"shuffle": "tiem"}, "did you mean 'time'"),
        ({"reps": 20}, "reps=39"),
        ({"reps": 10**9}, "100,000"),
        ({"alpha": 5}, "between 0 and 1"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.permutation_test(moving_maximum((200,), (2,)), **options)


def test_stations_in_time_are_tested_each_against_its_own_past():
    noise = np.random.default_rng(0).random((3002, 3))
    values = np.max([noise[2:], noise[1:-1], noise[:-2]], axis=0)
    field = xf.as_field(values, stations=[(0, 0), (1, 0), (0, 2)])
    test = xf.permutation_test(field, reps=99, rng=0)
    assert test.range == 2
    assert not test.empirical.offsets[:, :2].any()

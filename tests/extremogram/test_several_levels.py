"""Several levels in one extremogram: each is what it would be alone."""

import json
import pickle

import dask.array
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import extremofit as xf

LEVELS = [0.8, 0.9, 0.95]
LAGS = [(1, 0, 0), (0, 2, 0), (0, 0, 1), (-1, 1, 2)]


@pytest.fixture(scope="module")
def cube():
    noise = np.random.default_rng(0).random((8, 7, 301))
    values = np.maximum(np.maximum(noise[1:, :, 1:], noise[:-1, :, 1:]), noise[1:, :, :-1])
    values[np.random.default_rng(1).random(values.shape) < 0.05] = np.nan
    return values


@pytest.fixture(scope="module")
def emp(cube):
    return xf.empirical_extremogram(cube, LAGS, quantile=LEVELS)


@pytest.mark.parametrize(
    "options",
    [{}, {"margins": "common"}, {"normalize": "domain"}, {"tail": "lower"}, {"A": (2, np.inf)}],
    ids=str,
)
def test_each_level_is_what_it_is_alone(cube, options):
    emp = xf.empirical_extremogram(cube, LAGS, quantile=LEVELS[::-1], **options)
    alone = [xf.empirical_extremogram(cube, LAGS, quantile=q, **options) for q in LEVELS]
    assert emp.quantile == tuple(LEVELS)
    assert emp.exceedances == tuple(level.exceedances for level in alone)
    np.testing.assert_array_equal(emp.values, np.concatenate([level.values for level in alone]))
    for level, rows in zip(alone, np.arange(12).reshape(3, 4), strict=True):
        np.testing.assert_array_equal(emp.at(level.quantile).joint, level.joint)
        np.testing.assert_allclose(emp.cov().iloc[rows, rows], level.cov(), rtol=0.5, atol=2e-5)


def test_lazy_data_are_read_no_more_often_for_more_levels(cube, emp):
    reads = []

    def counted(block):
        reads.append(block.size)
        return block

    lazy = dask.array.from_array(cube, (4, 4, 300)).map_blocks(counted, dtype=float)
    data = xr.DataArray(lazy, dims=("x", "y", "time"))
    xf.empirical_extremogram(data, LAGS, quantile=0.9)
    for_one = sum(reads)
    several = xf.empirical_extremogram(data, LAGS, quantile=LEVELS)
    assert sum(reads) == 2 * for_one
    np.testing.assert_array_equal(several.joint, emp.joint)


@pytest.mark.slow
def test_covariance_between_levels_matches_that_over_records():
    rng = np.random.default_rng(2)
    values, stated = [], []
    for _ in range(200):
        series = np.convolve(rng.normal(size=4000), np.ones(3))
        emp = xf.empirical_extremogram(series, [1], quantile=[0.85, 0.9])
        values.append(emp.values)
        stated.append(emp.cov().to_numpy())
    np.testing.assert_allclose(np.mean(stated, axis=0), np.cov(np.transpose(values)), rtol=0.3)


@pytest.mark.parametrize("given", [[0.9], (0.9, 0.9), np.array([0.9]), np.array(0.9)[()], {0.9}])
def test_one_level_in_a_list_is_that_level(cube, given):
    assert xf.empirical_extremogram(cube, LAGS, quantile=given).quantile == 0.9


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ([], "from 1 to 20 values"),
        (np.linspace(0.5, 0.9, 21), "from 1 to 20 values"),
        ([90, 95], "for 90% write 0.9"),
        ([0.9, "auto"], "between 0 and 1"),
        ([[0.9, 0.95]], "between 0 and 1"),
    ],
)
def test_bad_levels_are_refused(cube, given, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        xf.empirical_extremogram(cube, LAGS, quantile=given)


def test_levels_inside_the_dry_values_become_one_and_are_named(cube):
    rain = np.maximum(cube - np.nanquantile(cube, 0.85), 0)
    with pytest.warns(xf.ExtremofitWarning) as caught:
        emp = xf.empirical_extremogram(rain, LAGS, quantile=[0.5, 0.7, 0.95])
    said = " ".join(str(warning.message) for warning in caught)
    assert "quantile 0.5 has the same exceedances as 0.7" in said
    assert "quantile 0.7 is 0.0" in said
    assert emp.quantile == (0.7, 0.95)
    assert emp.exceedances[0] == (rain > 0).sum()


def test_levels_that_ties_make_one_leave_a_single_level():
    series = np.tile([0.0, 1, 1, 1, 1, 1, 1, 2, 2, 3], 100)
    with pytest.warns(xf.ExtremofitWarning, match="0.3 has the same exceedances as 0.5|tie with"):
        assert xf.empirical_extremogram(series, [1], quantile=[0.3, 0.5]).quantile == 0.5


@pytest.mark.parametrize("correct", [False, True])
def test_files_pickles_and_tables_keep_the_levels(emp, correct, tmp_path):
    emp = emp.corrected() if correct else emp
    emp.save(tmp_path / "counts.json")
    emp.to_frame().to_csv(tmp_path / "table.csv", index=False)
    table = xf.EmpiricalExtremogram.from_frame(pd.read_csv(tmp_path / "table.csv"))
    for again in (xf.load(tmp_path / "counts.json"), pickle.loads(pickle.dumps(emp)), table):
        assert (again.quantile, again.correction) == (emp.quantile, emp.correction)
        np.testing.assert_allclose(again.values, emp.values, rtol=1e-12)
    pd.testing.assert_frame_equal(xf.load(tmp_path / "counts.json").cov(), emp.cov())


def test_one_level_is_still_written_in_format_1(emp):
    assert [json.loads(e.to_json())["format"] for e in (emp.at(0.9), emp)] == [1, 2]


def test_a_file_whose_levels_disagree_is_damaged(emp, tmp_path):
    stored = json.loads(emp.to_json())
    stored["levels"].reverse()
    (tmp_path / "counts.json").write_text(json.dumps(stored))
    with pytest.raises(xf.ExtremofitError, match="quantiles do not rise"):
        xf.load(tmp_path / "counts.json")

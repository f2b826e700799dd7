"""The choice of a model and a family, under options that narrow it."""

import dask.array
import numpy as np
import pytest

import extremofit as xf
from tests.covariates.test_covariates import HEIGHT, network, stations

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")
GAUSSIAN = np.convolve(np.random.default_rng(0).normal(size=20_000), 0.8 ** np.arange(30))


@pytest.mark.parametrize("call", [xf.fit, xf.autofit])
def test_numbers_for_the_thresholds_leave_the_family_to_be_chosen(call):
    """No rarer threshold can be counted, and these weights allow no fit without the highest."""
    res = call(GAUSSIAN, quantile=[0.95, 0.99, 0.9998], level_weights=[1, 2, 3])
    assert not res.declared_family.max_stable
    assert res.held_out["fitted"].all()


def test_wrong_weights_are_not_blamed_on_the_record():
    with pytest.raises(xf.ExtremofitError, match=r"^no model could be fitted: weights has shape"):
        xf.autofit(GAUSSIAN, lags=[1, 2, 3], weights=[1, 1])


def test_heights_are_found_without_lags_in_time():
    like = network(stations(), replicates=False)
    data = xf.simulate("height", HEIGHT | {"C2": 5, "alpha2": 1}, like=like, rng=1)
    res = xf.autofit(data, time_lags=[0], families="brown-resnick")
    assert res.variogram.covariates == ("elevation",)
    assert res.params["w"] == pytest.approx(HEIGHT["w"], rel=0.3)


@pytest.mark.parametrize("elsewhere", [np.nan, 0.0])
@pytest.mark.parametrize("chunks", [None, (13, 40, 200)])
def test_a_small_island_gets_the_thresholds_of_its_own_rain(elsewhere, chunks):
    """It lies between the evenly spread sites that are sampled, and is dry on 97% of the days."""
    field = np.asarray(xf.simulate("fractional", [0.3, 0.5, 1, 1], shape=(4, 4, 1500), rng=1))
    island = np.maximum(field - np.quantile(field, 0.97), 0)
    grid = np.full((40, 40, 1500), elsewhere)
    grid[3:7, 3:7] = island
    grid = grid if chunks is None else dask.array.from_array(grid, chunks)
    options = {"lags": [(1, 0, 0), (2, 0, 0), (0, 0, 1), (0, 0, 2)], "features": []}
    found, alone = (xf.autofit(data, screen="none", **options) for data in (grid, island))
    assert found.empirical.quantile == alone.empirical.quantile
    assert min(found.empirical.quantile) > 0.97

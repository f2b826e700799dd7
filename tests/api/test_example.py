"""The simulated rain is what its label says."""

import numpy as np
import pytest

import extremofit as xf
from extremofit.cli import main


@pytest.fixture(scope="module")
def gauges():
    return xf.example_rain("gauges")


@pytest.mark.slow
def test_the_grid_gives_back_the_process_that_it_states():
    rain = xf.example_rain()
    assert rain.comment.startswith("Simulated")
    assert float((rain == 0).mean()) == pytest.approx(0.88, abs=0.02)
    res = xf.fit(rain, "fractional-shifted", family="scaled-gaussian", quantile=[0.9, 0.95, 0.98])
    truth = [0.02, 0.45, 1.2, 0.8, 10, 4, 1.5]
    assert all(
        f"'{name}': {value}" in rain.comment
        for name, value in zip(res.params.index, truth, strict=True)
    )
    assert (abs(res.params - truth) < 4 * res.bse).all()


def test_summer_storms_are_smaller_and_heavier(gauges):
    summer, winter = (gauges[:, gauges.time.dt.month == month] for month in (7, 1))
    assert summer.quantile(0.99) > winter.quantile(0.99)
    alike = [np.corrcoef(season).mean() for season in (summer, winter)]
    assert alike[0] < alike[1] - 0.2


@pytest.mark.parametrize("name", ["rain.nc", "rain.csv"])
def test_the_command_writes_a_file_that_is_read_without_options(name, gauges, tmp_path):
    assert main(["example", str(tmp_path / name), "--kind", "gauges"]) == 0
    read, made = xf.read(tmp_path / name), xf.as_field(gauges)
    np.testing.assert_allclose(read.values, made.values, rtol=1e-6)
    np.testing.assert_allclose(read.layout.positions, made.layout.positions)


def test_another_kind_is_refused():
    with pytest.raises(xf.ExtremofitError, match="'grid', 'gauges'"):
        xf.example_rain("radar")

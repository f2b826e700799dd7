"""Simulation studies, and the paper's study that is built on them."""

import warnings

import numpy as np
import pytest

import extremofit as xf
from benchmarks import paper_study
from extremofit._core import spawn
from extremofit.studies.simulation_study import nearest_equivalent
from tests.simulation.cases import Case

TRUTH = {"C1": 0.4, "alpha1": 1.0}
DESIGN = {"shape": (3000,), "lags": [1, 2, 3, 4], "quantile": 0.8, "rng": 1}
NEAR = [(i, j) for i in range(3) for j in range(-2, 3) if (i, j) > (0, 0)]


@pytest.fixture(scope="module")
def study():
    return xf.monte_carlo("fractional", TRUTH, reps=40, n_jobs=1, **DESIGN)


def test_a_realisation_is_an_ordinary_fit(study):
    plan = Case("fractional", [0.4, 1], (), range(3000)).plan()
    res = xf.fit(plan.draw(spawn(1, 40)[17]), lags=[1, 2, 3, 4], quantile=0.8)
    assert np.allclose(study.estimates.loc[17], res.params)
    assert np.allclose(study.upper.loc[17], res.conf_int()[1])


def test_the_table_follows_its_definitions(study):
    rows = study.to_frame().query("parameter == 'C1'")
    errors = rows.estimate - 0.4
    covered = (rows.lower <= 0.4) & (rows.upper >= 0.4)
    rmse, rel = np.sqrt(np.mean(errors**2)), np.sqrt(np.mean((errors / 0.4) ** 2))
    expected = [0.4, rows.estimate.mean(), errors.abs().mean(), rmse, rel, covered.mean(), 40]
    assert study.table.loc["C1"].tolist() == pytest.approx(expected)
    assert abs(errors.mean()) < 4 * errors.std() / np.sqrt(40)
    assert "40 converged" in repr(study)
    assert "<table" in study._repr_html_()


def test_threads_and_the_number_of_realisations_change_nothing(study):
    other = xf.monte_carlo("fractional", TRUTH, reps=12, n_jobs=3, **DESIGN)
    assert other.estimates.equals(study.estimates[:12])
    assert other.lower.equals(study.lower[:12])


def test_another_model_is_compared_by_name():
    other = xf.Variogram("C1*abs(u)**a", {"C1": "(0, oo)", "a": "(0, 2]"}, space=())
    table = xf.monte_carlo(
        "fractional", TRUTH, reps=3, fit_model=other, cov_type=None, **DESIGN
    ).table
    assert table.RMSE.notna().tolist() == [True, False]
    assert table.coverage.isna().all()


def test_failures_are_counted_under_one_warning():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        study = xf.monte_carlo(
            "fractional", [3, 1], shape=(60,), lags=[1, 2], quantile=0.9, reps=30, rng=0, n_jobs=2
        )
    failed = study.estimates.C1.isna()
    assert 0 < failed.sum() < 30
    assert not study.status[failed].isin(["converged", "not converged"]).any()
    assert 30 - failed.sum() == study.table.fits.C1
    assert len(caught) == 1
    assert f"{failed.sum()} failed" in str(caught[0].message)
    assert study.warnings.sum() > 1


def test_an_estimate_is_kept_when_only_its_interval_fails():
    options = {"cov_type": "subsampling", "cov_kwds": {"window": 10**6}}
    with pytest.warns(xf.ExtremofitWarning, match="gave 3 warnings"):
        study = xf.monte_carlo("fractional", TRUTH, reps=3, **options, **DESIGN)
    assert study.estimates.notna().all(axis=None)
    assert study.warnings.index[0].startswith("no intervals: window")


def test_wrong_options_are_an_error():
    with pytest.raises(xf.ExtremofitError, match="did you mean weights"):
        xf.monte_carlo("fractional", TRUTH, weigths="identity", **DESIGN)
    with pytest.raises(xf.ExtremofitError, match="reps"):
        xf.monte_carlo("fractional", TRUTH, reps=0, **DESIGN)


def test_missing_values_of_the_template_are_kept():
    full = np.arange(3000.0)
    holes = np.where(full < 2700, np.nan, full)
    options = {"reps": 4, "lags": [1, 2, 3], "quantile": 0.7, "rng": 0}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        few, many = (xf.monte_carlo("fractional", TRUTH, like=x, **options) for x in (holes, full))
    assert (few.upper - few.lower).C1.mean() > 2 * (many.upper - many.lower).C1.mean()


def test_exchanged_axes_are_turned_towards_the_truth():
    model, truth = xf.get_model("fractional-anisotropic", time=False), [0.3, 1.2, 2.0, 2.2]
    field = xf.simulate(model, truth, shape=(6, 6), size=600, rng=0)
    res = xf.fit(field, model, lags=NEAR, quantile=0.7, margins="common")
    assert res.params.c < 1  # reported with phi below pi / 2
    estimate, lower, upper = nearest_equivalent(res.description.fit, np.array(truth), 0.05)
    assert estimate == pytest.approx(truth, rel=0.15)
    limits = res.conf_int()
    assert [lower[2], upper[2]] == pytest.approx((1 / limits.loc["c"][::-1]).tolist(), rel=1e-4)
    assert [lower[3], upper[3]] == pytest.approx((limits.loc["phi"] + np.pi / 2).tolist(), rel=1e-4)
    assert (
        nearest_equivalent(res.description.fit, np.array([0.3, 1.2, 2, 2.2 - np.pi]), 0.05)[0, 3]
        < 0
    )


def test_the_papers_lag_sets():
    runs = paper_study.runs()
    assert [len(set(runs[f"(i), H{n}"].lags)) for n in range(1, 6)] == [3, 8, 16, 24, 32]
    assert set(runs["(i), H3"].lags) - set(runs["(i)"].lags) == {(2, 6, 4)}
    assert sum(run.has_target for run in runs.values()) == 3


def test_a_table_and_a_plot_of_the_papers_study(tmp_path):
    run = paper_study.runs()["(i)"]
    study = run.carry_out(3, n_jobs=1)
    table = run.beside_the_paper(study)
    assert pytest.approx(study.table.RMSE.C2 / 0.0995) == table.ratio.C2
    assert "| C2 | 0.4 |" in paper_study.markdown(table)
    paper_study.save(paper_study.plot_estimates(study, "(i)"), tmp_path / "plot.png")
    assert 0 < (tmp_path / "plot.png").stat().st_size < 150_000


def test_an_option_of_the_field_keeps_the_time_step():
    design = {"shape": (1000,), "spacing": 3, "reps": 2, "rng": 1, "lags": [1, 2], "quantile": 0.7}
    plain, named = (
        xf.monte_carlo("fractional", [0.2, 1], **design, **more).estimates
        for more in ({}, {"increasing": "time"})
    )
    np.testing.assert_allclose(named, plain)

"""Plots of several levels, read back from the axes and compared with closed forms and counts."""

import numpy as np
import pytest

import extremofit as xf
from extremofit import plots
from tests.reporting.test_plots import at_level, line, raster

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")


def chance(series, quantile, lag):
    above = series.values > np.quantile(series.values, quantile)
    return (above[:-lag] & above[lag:]).sum() / above[:-lag].sum()


def test_each_level_has_its_own_points_and_curve(series):
    res = xf.fit(series, lags=[1, 2, 4], quantile=[0.7, 0.9])
    ax = plots.by_time_lag(res)
    for name, quantile in (("70%", 0.7), ("90%", 0.9)):
        counted = [chance(series, quantile, lag) for lag in (1, 2, 4)]
        np.testing.assert_allclose(line(ax, name, points=True), [[1, 2, 4], counted], atol=3e-3)
        u, drawn = line(ax, name)
        delta = res.params["C1"] * u ** res.params["alpha1"]
        np.testing.assert_allclose(drawn, at_level(delta, 1 - quantile), atol=1e-3)


def test_distances_are_stretched_so_that_one_curve_serves_all_directions():
    model = xf.get_model("fractional-anisotropic", time=False)
    field = xf.simulate(model, [0.15, 1, 3, 0.5], shape=(30, 30), rng=5)
    res = xf.fit(field, model, quantile=[0.6, 0.8], max_distance=2.5, family="brown-resnick")
    ax = plots.by_distance(res)
    x, _ = line(ax, "60%", points=True)
    fitted = res.predict(res.empirical.offsets[: len(x)], quantile=0.6)
    np.testing.assert_allclose(np.interp(x, *line(ax, "60%")), fitted, atol=0.01)
    assert ax.get_xlabel().startswith("Equivalent distance, bearing")


def test_a_plot_of_one_level_names_it_and_shows_its_counts(fit_of, storms):
    res = fit_of("levels")
    alone = xf.fit(
        storms, quantile=0.8, margins="common", lags=np.unique(res.empirical.lags, axis=0)
    )
    ax = plots.lag_map(res, time_lag=0, quantile=0.8)
    np.testing.assert_allclose(raster(ax)[1], raster(plots.lag_map(alone, time_lag=0))[1])
    assert "80% quantile" in ax.child_axes[0].get_ylabel()
    assert "90% quantile" in plots.lag_maps(res, time_lags=0).axes[0].child_axes[0].get_ylabel()
    assert "70% quantile" in plots.residuals(res, quantile=0.7).get_title("left")
    assert "70% quantile" in res.empirical.plot(quantile=0.7).get_ylabel()
    with pytest.raises(xf.ExtremofitError, match=r"choose from 0\.7, 0\.8, 0\.9"):
        plots.by_distance(res, quantile=0.95)


def test_residuals_are_those_of_all_levels(fit_of):
    res = fit_of("family parameter")
    ax = plots.residuals(res)
    drawn = [line(ax, f"{name} quantile", points=True)[1] for name in ("80%", "90%")]
    np.testing.assert_allclose(np.concatenate(drawn), res.resid, atol=1e-12)


def test_the_curve_runs_on_past_levels_that_were_not_fitted(series):
    res = xf.fit(series, lags=[1, 2, 4], quantile=[0.7, 0.9])
    filled, unfitted, curve = (drawn.get_xydata().T for drawn in plots.by_level(res).lines[:3])
    tails = np.array([0.3, 0.1, 0.1 / 3, 0.01])
    counted = [chance(series, 1 - p, 1) for p in tails]
    np.testing.assert_allclose(np.hstack([filled, unfitted]), [-np.log(tails), counted], atol=0.01)
    np.testing.assert_allclose(curve[1], at_level(res.params["C1"], np.exp(-curve[0])), atol=1e-9)
    assert np.exp(-curve[0, -1]) == pytest.approx(0.001, rel=0.01)


def test_the_families_that_are_not_ruled_out_are_drawn(series):
    res = xf.autofit(series[:800])
    rivals = res.selection.query("outcome == 'not ruled out'")["family"]
    ax = plots.by_level(res)
    assert len(rivals) and {*rivals, res.family} <= {t.get_text() for t in ax.get_legend().texts}
    assert any(drawn.get_linestyle() == "--" and len(drawn.get_xdata()) for drawn in ax.lines)


def test_held_out_errors_are_drawn_as_they_are_tabled(fit_of):
    table, ax = fit_of("chosen").held_out, plots.held_out(fit_of("chosen"))
    np.testing.assert_allclose(line(ax, "error (rms)"), [-np.log(1 - table.index), table["error"]])
    np.testing.assert_allclose(line(ax, "predicted less observed")[1], table["bias"])


@pytest.mark.parametrize(
    ("plot", "kind", "message"),
    [
        (plots.held_out, "series", "xf.autofit"),
        (plots.held_out, "too few to choose", "too few"),
        (plots.by_level, "table", "rate"),
    ],
)
def test_what_a_fit_cannot_show_is_refused(fit_of, plot, kind, message):
    with pytest.raises(xf.ExtremofitError, match=message):
        plot(fit_of(kind))


@pytest.mark.parametrize("kind", ["no drift", "no errors", "replicates", "spatial", "loaded"])
def test_a_fit_at_one_level_and_its_counts_can_be_drawn_against_the_level(fit_of, kind):
    for source in (fit_of(kind), fit_of(kind).empirical):
        assert np.isfinite(plots.by_level(source).dataLim.extents).all()

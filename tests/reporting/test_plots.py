"""What is drawn is read back from the axes, and compared with closed forms and plain counts."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.collections import QuadMesh
from matplotlib.text import Annotation
from scipy.special import ndtr

import extremofit as xf
from extremofit import plots

MARKUP = r"$\frac{a$ <b>_x"


def line(ax, label, *, points=False):
    (found,) = [
        drawn
        for drawn in ax.lines
        if drawn.get_label() == label and (drawn.get_linestyle() == "None") == points
    ]
    return found.get_xydata().T


def at_level(delta, p):
    return (2 * p - 1 + (1 - p) ** (2 * ndtr(np.sqrt(delta / 2)))) / p


def raster(ax):
    """The centres of the cells and their values."""
    (mesh,) = [c for c in ax.collections if isinstance(c, QuadMesh)]
    corners = mesh.get_coordinates()
    centres = np.asarray(corners[1:, 1:] + corners[:-1, :-1]) / 2
    return centres.reshape(-1, 2), mesh.get_array().filled(np.nan).ravel()


def test_every_kind_of_fit_has_four_labelled_panels(any_fit):
    panels = any_fit.plot().axes
    assert len(panels) == 4
    for ax in panels:
        assert ax.get_title("left") and ax.get_xlabel() and ax.get_ylabel()
        assert np.isfinite(ax.dataLim.extents).all()
    assert len({(ax.get_title("left"), ax.get_xlabel()) for ax in panels}) == 4


def test_every_extremogram_draws_itself_on_the_axes_given(any_fit):
    ax = plt.figure().add_subplot()
    assert any_fit.empirical.plot(ax) is ax
    assert np.isin(ax.lines[0].get_ydata(), any_fit.empirical.values).all()
    assert len(plt.get_fignums()) == 1


def test_time_plot_shows_the_counts_and_the_curve_at_their_level(fit_of):
    res = fit_of("series")
    ax, emp = plots.by_time_lag(res), res.empirical
    np.testing.assert_allclose(line(ax, "empirical", points=True), [emp.offsets[:, 0], emp.values])
    u, drawn = line(ax, "fitted")
    delta = res.params["C1"] * u ** res.params["alpha1"]
    np.testing.assert_allclose(drawn, at_level(delta, 0.1), atol=1e-3)
    bars, band = ax.collections
    np.testing.assert_allclose([s[:, 1] for s in bars.get_segments()], emp.conf_int())
    assert band.get_paths()[0].contains_points(np.column_stack([u, drawn])[1:-1]).all()


def test_corrected_points_are_drawn_against_the_limit(fit_of):
    res = fit_of("no drift")
    ax, emp = plots.by_distance(res), res.empirical
    km, drawn = line(ax, "fitted")
    delta = res.params["C1"] * (1000 * km) ** res.params["alpha1"]
    np.testing.assert_allclose(drawn, 2 * ndtr(-np.sqrt(delta / 2)))
    corrected = emp.corrected("first-order").values[emp.offsets[:, 2] == 0]
    np.testing.assert_allclose(line(ax, "empirical", points=True)[1], corrected)
    assert ax.get_xlabel() == "Distance (km)"


def test_the_inverted_family_is_drawn_at_its_level(fit_of):
    res = fit_of("inverted")
    u, drawn = line(plots.by_time_lag(res), "fitted")
    theta = 2 * ndtr(np.sqrt(res.params["C1"] * u ** res.params["alpha1"] / 2))
    np.testing.assert_allclose(drawn, 0.2 ** (theta - 1), atol=1e-3)


def test_time_runs_in_minutes_and_a_curve_follows_the_advection(fit_of):
    res = fit_of("grid")
    ax = plots.by_time_lag(res)
    assert ax.get_xlabel() == "Time lag (min)"
    minutes, drawn = line(ax, "along the advection")
    delta = res.params["C3"] * (minutes / 10) ** res.params["alpha3"]
    np.testing.assert_allclose(drawn, at_level(delta, 0.2), atol=5e-3)


def test_distance_is_taken_from_the_moving_centre(fit_of):
    ax = plots.by_distance(fit_of("grid"), time_lags=[0, 1])
    km, values = line(ax, "10 min later", points=True)
    assert km[values.argmax()] < 0.5
    assert "moving centre" in ax.get_xlabel()


def test_the_curve_of_daily_totals_joins_whole_days(series):
    days = pd.Series(series.values, pd.date_range("2000", periods=4000))
    res = xf.fit(days, lags=[1, 2, 3], quantile=0.9, by=None, family="brown-resnick")
    u, drawn = line(plots.by_time_lag(res), "fitted")
    assert u.tolist() == [1, 2, 3]
    np.testing.assert_allclose(drawn, res.fittedvalues, atol=1e-3)


def test_a_fit_without_errors_has_no_band(fit_of):
    assert not plots.by_time_lag(fit_of("table")).collections


def test_the_slowest_decay_is_phi_clockwise_from_east():
    model = xf.get_model("fractional-anisotropic", time=False)
    ax = plots.variogram(model, params=[0.5, 1, 3, np.radians(30)], up_to=2)
    h, slowest = line(ax, "slowest decay, bearing 120\N{DEGREE SIGN}")
    np.testing.assert_allclose(slowest, 0.5 * h)
    np.testing.assert_allclose(line(ax, "fastest decay, bearing 30\N{DEGREE SIGN}")[1], 1.5 * h)


@pytest.mark.parametrize("scale", [1e-4, 1, 1e3])
def test_a_models_axis_ends_where_dependence_has_faded(scale):
    ax = plots.variogram(xf.get_model("fractional", space=0), params=[scale, 1])
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(4, rel=0.15)


def test_the_map_holds_plain_counts_and_peaks_where_the_storms_go(fit_of, storms):
    ax = plots.lag_map(fit_of("grid"), time_lag=2)
    centres, values = raster(ax)
    np.testing.assert_allclose(centres[np.nanargmax(values)], [-4, -4])
    above = storms.values > np.quantile(storms.values, 0.8)
    first, second = above[:-1, 3:, :-2], above[1:, :-3, 2:]  # 1 east, 3 south, 2 later
    (cell,) = values[np.isclose(centres, [2, -6]).all(axis=1)]
    assert cell == pytest.approx(2 * (first & second).sum() / (first.sum() + second.sum()))
    (arrow,) = [text for text in ax.texts if isinstance(text, Annotation)]
    np.testing.assert_allclose(arrow.xy, [-4, -4], atol=0.5)


def test_a_map_at_equal_times_shows_each_lag_and_its_opposite(fit_of):
    emp = fit_of("spatial").empirical
    centres, values = raster(plots.lag_map(emp))
    drawn = dict(zip(map(tuple, centres.round().tolist()), values, strict=True))
    for lag, value in zip(emp.offsets, emp.values, strict=True):
        assert drawn[tuple(lag)] == drawn[tuple(-lag)] == value
    assert np.isfinite(values).sum() == 2 * len(emp)


@pytest.mark.parametrize("values", ["empirical", "fitted", "residual"])
@pytest.mark.parametrize("kind", ["loaded", "stations"])
def test_maps_share_their_extent_and_colours(fit_of, kind, values):
    axes = plots.lag_maps(fit_of(kind), time_lags=[0, 1], values=values).axes
    assert len(axes) == 2 and axes[0].axis() == axes[1].axis()
    first, second = ((ax.images or ax.collections)[-1].get_clim() for ax in axes)
    assert first == second
    assert (first[0] == -first[1]) == (values == "residual")


def test_residuals_are_those_of_the_fit(any_fit):
    ax = plots.residuals(any_fit)
    points = [d for d in ax.lines[1:] if d.get_label() != "means"]
    drawn = np.concatenate([d.get_ydata() for d in points])
    np.testing.assert_allclose(np.sort(drawn), np.sort(any_fit.resid.dropna()), atol=1e-12)


def test_stability_is_drawn_from_a_fit_a_test_or_a_table(fit_of):
    res = fit_of("series")
    table = res.stability().table
    for source in (res, res.empirical, res.stability(), table):
        ax = plots.stability(source)
        np.testing.assert_array_equal(line(ax, "estimate and 95% band")[1], table["chi"])
    assert "90" in [tick.get_text() for tick in ax.get_xticklabels()]


def test_the_permutation_plot_parts_dependent_lags_from_the_rest():
    noise = np.random.default_rng(0).random(5002)
    maxima = np.max([noise[2:], noise[1:-1], noise[:-2]], axis=0)  # remembers for two steps
    test = xf.permutation_test(maxima, range(1, 9), reps=39, rng=0)
    ax = test.plot()
    assert {1, 2} <= set(line(ax, "above the band", points=True)[0])
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert set(heights) == {*test.lower, *test.upper}


@pytest.mark.parametrize("kind", ["series", "bootstrap"])
def test_the_histogram_holds_every_resample(fit_of, kind):
    res = fit_of(kind)
    ax = plots.resamples(res, param="alpha1")
    assert sum(bar.get_height() for bar in ax.patches) == len(res.resamples)
    marks = [mark.get_xdata()[0] for mark in ax.lines]
    np.testing.assert_allclose(marks, res.to_frame().loc["alpha1", ["estimate", "lower", "upper"]])


def test_a_field_is_drawn_north_up_however_it_is_stored(storms):
    storms[7, 2, 11] = 1e9
    stored = storms.transpose("time", "y", "x").isel(y=slice(None, None, -1))
    ax = plots.field(stored, row=11)
    centres, values = raster(ax)
    np.testing.assert_allclose(centres[values.argmax()], [14, 4])
    assert ax.get_title("left") == "Field at 2020-06-01 01:50"


def test_the_data_of_every_kind_of_fit_can_be_drawn(any_fit):
    if (counter := any_fit.empirical.counter) is None:
        pytest.skip("this fit holds no data")
    ax = plots.field(counter.field)
    drawn = ax.lines[0].get_ydata() if ax.lines else ax.collections[0].get_array()
    assert np.size(drawn) > 1 and np.isin(drawn, counter.field.values).all()


def test_of_several_levels_one_can_be_drawn_alone(fit_of):
    res = fit_of("family parameter")
    highest = res.empirical.at(0.9)
    for source in (res, res.empirical):
        ax = plots.by_time_lag(source, quantile=0.9)
        assert ax.get_ylabel() == "Extremogram at the 90% quantile"
        np.testing.assert_array_equal(ax.lines[0].get_ydata(), highest.values)
    lags, curve = plots.by_time_lag(res, quantile=0.9).lines[1].get_data()
    np.testing.assert_allclose(curve, res.predict(lags, quantile=0.9), rtol=5e-3)


def test_a_field_along_a_line_is_drawn_against_position():
    ax = plots.field(xf.as_field(np.arange(9.0), dims=("x",)))
    assert (ax.get_title("left"), ax.get_xlabel()) == ("Field", "Position (coordinate units)")


def test_no_line_crosses_a_gap_in_a_series():
    days = pd.to_datetime([f"2020-01-{day:02}" for day in (1, 2, 3, 10, 11)])
    x, y = plots.field(pd.Series([1.0, 2, 3, 4, 5], days)).lines[0].get_data()
    assert x[np.isfinite(y)].tolist() == [0, 1, 2, 9, 10]
    assert np.isnan(y[(x > 2) & (x < 9)]).any()


def test_names_are_drawn_as_typed(storms):
    model = xf.Variogram("abs(u)", {}, space=(), name=MARKUP)
    columns = pd.DataFrame(np.random.default_rng(0).random((20, 2)), columns=[MARKUP, "_hidden"])
    axes = plt.figure().subplots(3)
    plots.variogram(model, axes[0])
    plots.field(storms.rename(MARKUP), axes[1])
    plots.field(columns, axes[2])
    axes[0].figure.canvas.draw()  # mathtext would fail on the open brace
    assert MARKUP in axes[0].get_title("left")
    assert axes[1].child_axes[0].get_ylabel() == MARKUP
    assert {text.get_text().strip() for text in axes[2].get_legend().texts} == {MARKUP, "_hidden"}


@pytest.mark.parametrize(
    ("plot", "kind", "options", "message"),
    [
        ("by_distance", "series", {}, "by_time_lag instead"),
        ("by_distance", "grid", {"time_lags": 99}, "choose from 0, 1"),
        ("by_distance", "grid", {"time_lags": "one"}, "choose from 0, 1"),
        ("by_distance", "grid", {"alpha": 5}, "between 0 and 1"),
        ("by_distance", "grid", {"ax": 1}, "one matplotlib Axes"),
        ("by_time_lag", "spatial", {}, "by_distance instead"),
        ("lag_map", "series", {}, "two axes"),
        ("lag_map", "grid", {"values": "residuals"}, "did you mean 'residual'"),
        ("lag_maps", "grid", {"time_lags": range(30)}, "at most 24"),
        ("residuals", "series", {"against": "distance"}, "span no distance"),
        ("resamples", "grid", {}, "draws no resamples"),
        ("resamples", "series", {"param": "alpha"}, "did you mean 'alpha1'"),
        ("stability", "table", {}, "needs the"),
        ("permutation", "series", {}, "permutation_test"),
        ("variogram", "series", {"against": "distance"}, "no lag in distance"),
        ("variogram", "series", {"up_to": -1}, "positive"),
        ("variogram", "series", {"params": [1, 1]}, "its own params"),
    ],
)
def test_a_plot_that_cannot_be_made_says_why_and_leaves_no_figure(
    fit_of, plot, kind, options, message
):
    with pytest.raises(xf.ExtremofitError, match=message):
        getattr(plots, plot)(fit_of(kind), **options)
    assert not plt.get_fignums()


@pytest.mark.parametrize("plot", sorted(set(plots.__all__) - {"field"}))
def test_bare_data_are_refused(plot):
    with pytest.raises(xf.ExtremofitError, match="not ndarray"):
        getattr(plots, plot)(np.ones(50))

"""Gaussian fields against exp(-delta), and the Gaussian families' samplers against their chi."""

import numpy as np
import pytest
from scipy.special import ndtri, owens_t

import extremofit as xf
from extremofit.simulation import Correlation, SimulationSites
from extremofit.simulation.gaussian.filters import (
    Circle,
    CrossSpectral,
    Periodic,
    TwistedTorus,
    worst_lines,
)
from extremofit.simulation.gaussian.stationary import crossing, plan_filters, white_noise
from tests.simulation.cases import CASES, DRIFT, FRACTIONAL, STATIONS, Case
from tests.simulation.truth import gaps_between, points_of


def chi_of(correlation, p=0.05):
    return 1 - 2 * owens_t(ndtri(p), np.sqrt((1 - correlation) / (1 + correlation))) / p


def plan(case, scales=(1.0,), method="exact"):
    sites = SimulationSites.of(case.layout, case.steps, case.observed)
    correlations = [Correlation(scale, chi_of) for scale in scales]
    return plan_filters(case.model, case.theta, sites, method, correlations)


def draw(case, made, count):
    """Fields as (count, *sites, steps)."""
    values = made.apply(white_noise(np.random.default_rng(0), count, made.width))
    return values.reshape(count, *case.layout.site_shape, len(case.steps))


def weights_of(made, points=slice(None)):
    """A filter is linear, so its answers to unit noises give its covariances without chance."""
    units = (np.eye(200, made.width, i, np.float32) for i in range(0, made.width, 200))
    return np.concatenate([made.apply(unit)[:, points] for unit in units]).astype(float)


SWIFT = {"C1": 1.0, "C2": 0.8, "alpha1": 1.2, "alpha2": 1.0}
LARGE = {
    "a long series": Case("fractional", {"C1": 0.1, "alpha1": 0.6}, (), range(900)),
    "a map": Case("fractional", {"C1": 0.1, "alpha1": 1.3}, (24, 20), spacing=(1.0, 1.5)),
    "a wide storm": Case("fractional", {"C1": 0.004, "alpha1": 1.7}, (22, 20)),
    "a middle cell": Case("fractional", {"C1": 0.004, "alpha1": 1.7}, (21, 21)),
    "seasons": Case("fractional", FRACTIONAL, (2, 1), [*range(210), *range(10**6, 10**6 + 210)]),
    "drifting stations": Case(
        "fractional-shifted", SWIFT | DRIFT, STATIONS[:5], [*range(400), *range(403, 810)]
    ),
}


@pytest.mark.parametrize("name", [*CASES, *LARGE])
def test_correlations_are_those_of_the_variogram(name):
    case = (CASES | LARGE)[name]
    (filters, error), some = plan(case, (1.0, 1.5)), np.arange(case.kept.sum())
    some = some[some % len(case.steps) < 60] if len(some) > 2000 else some
    first, second = (weights_of(f, np.flatnonzero(case.kept)[some]) for f in filters)
    gaps = gaps_between(
        case.model, case.params, points_of(case.layout, case.steps)[case.kept][some]
    )
    assert error < 0.004
    for weights, scale in ((first, 1.0), (second, 1.5)):
        given, wanted = weights.T @ weights, np.exp(-scale * gaps)
        assert given.diagonal() == pytest.approx(1, abs=1e-5)
        assert np.abs(chi_of(given.clip(max=1)) - chi_of(wanted)).max() < error + 0.002
    alike = filters[0].cross_correlation(filters[1])
    alike = np.broadcast_to(alike, (len(case.kept) // len(case.steps), len(case.steps))).ravel()
    assert alike[case.kept][some] == pytest.approx((first * second).sum(axis=0), abs=1e-5)


@pytest.mark.parametrize(("axis", "twist"), [(0, ()), (0, (2, -5)), (1, (-3, 7))])
@pytest.mark.parametrize("steps", [6, 7])
@pytest.mark.parametrize("exact", [0, 20])
def test_a_torus_gives_the_correlations_that_it_reports(axis, twist, steps, exact):
    circles = [Circle.around(length, length - 1, 2) for length in (3, 4, steps)]
    x, y, t = np.ix_(*(range(c.end) if i == axis else c.lags for i, c in enumerate(circles)))
    table = np.exp(-0.2 * np.hypot(x - 0.3 * t, y + 0.8 * t) - 0.1 * abs(t)).astype(np.float32)
    torus = TwistedTorus(circles, axis, twist)
    lines = worst_lines(torus, table, exact) if twist and exact else ()
    (made, reported), (other, _) = (Periodic.of(torus, table**k, lines) for k in (1, 2))
    weights, cells = weights_of(made), np.argwhere(np.ones((3, 4, steps)))
    lags = cells[:, None] - cells
    lags *= np.where(lags[..., [axis]] < 0, -1, 1)
    errors = (weights.T @ weights - reported[tuple(lags.T)].T).ravel()
    # Exact lines without their negative eigenvalues are not stationary: a lag's mean is reported.
    groups = np.unique(lags.reshape(-1, 3), axis=0, return_inverse=True)[1].ravel()
    assert (
        np.abs(np.bincount(groups, errors) / np.bincount(groups) if lines else errors).max() < 1e-5
    )
    alike = (weights * weights_of(other)).sum(axis=0).reshape(12, steps)
    assert alike == pytest.approx(
        np.broadcast_to(made.cross_correlation(other), alike.shape), abs=1e-5
    )


def test_blocks_of_a_long_record_join_without_a_seam():
    (made,) = plan(Case("fractional-shifted", SWIFT | DRIFT, STATIONS[:3], range(1500)))[0]
    assert isinstance(made, CrossSpectral) and made.overlap
    series = weights_of(made, slice(1500))
    neighbours = (series[:, 1:] * series[:, :-1]).sum(axis=0)
    assert np.ptp(neighbours) < 1e-5


def test_a_drifting_grid_runs_the_right_way_and_knows_its_error():
    slow = {"C1": 0.15, "C2": 0.05, "alpha1": 1, "alpha2": 1, "tau1": 0.3, "tau2": -1.2}
    case = Case("fractional-shifted", slow, (12, 13), range(4000))
    (made,), error = plan(case)
    assert made.torus.twist and error < 0.01
    x = np.moveaxis(draw(case, made, 1), -1, 1)
    for offset in ([1, 4, 3], [1, -4, 3], [0, 1, 0]):
        moved = np.roll(x[0], np.negative(offset)[[2, 0, 1]], (0, 1, 2))
        found = ((x[0] - moved)[:-3, :-1, 4:-4] ** 2).mean() / 2
        wanted = -np.expm1(-case.model.bind(np.array([offset], float)).value(case.theta)[0])
        assert found == pytest.approx(wanted, rel=0.04)


@pytest.mark.parametrize("across", [-0.17, 0.8])
def test_a_drifting_field_keeps_its_correlation_between_opposite_edges(across):
    radar = {"C1": 0.235, "C2": 0.064, "alpha1": 0.8, "alpha2": 1, "tau1": across, "tau2": 0.9}
    case = Case("fractional-shifted", radar, (12, 14), range(400))
    ((made,), error), wanted = plan(case, (0.2,)), np.exp(-0.2 * 0.235 * 13**0.8)
    assert error < 0.02
    x = np.moveaxis(draw(case, made, 30), -1, 1)
    assert ((x[..., 0] - x[..., -1]) ** 2).mean() / 2 == pytest.approx(1 - wanted, rel=0.03)
    for corner in (0, -1):
        half = ((x[..., corner, 0] - x[..., -1 - corner, -1]) ** 2).mean() / 2
        assert half == pytest.approx(-np.expm1(-0.2 * 0.235 * np.hypot(11, 13) ** 0.8), rel=0.08)


def test_only_an_exact_field_is_labelled_exact():
    def label(shape, family="gaussian", method="exact", **own):
        params = FRACTIONAL | own
        return xf.simulate("fractional", params, shape=shape, family=family, method=method).method

    assert label((4, 4, 9)) == label((4, 4, 9), "brown-resnick", "approximate") == "exact"
    assert label((4, 4, 900)) == label((4, 4, 9), "scaled-gaussian", kappa=2) == "approximate"


def test_a_large_error_is_refused_unless_accepted():
    frozen = {"C1": 0.002, "C2": 1e-9, "alpha1": 1.9, "alpha2": 1, "tau1": 0.8, "tau2": 0.5}
    options = {"shape": (12, 12, 40), "family": "gaussian", "rng": 0}
    with pytest.raises(xf.ExtremofitError, match='method="approximate"'):
        xf.simulate("fractional-shifted", frozen, **options)
    with pytest.warns(xf.ExtremofitWarning, match="miss its chi"):
        z = xf.simulate("fractional-shifted", frozen, method="approximate", **options)
    assert z.attrs["chi_error"] > 0.02


def test_one_station_has_a_record_of_any_length():
    case = Case("fractional", SWIFT, STATIONS[:1], range(60_000))
    (made,), _ = plan(case)
    (x,) = draw(case, made, 1)
    assert (x[0, 1:] * x[0, :-1]).mean() == pytest.approx(np.exp(-0.8), abs=0.02)


def test_too_many_stations_are_refused():
    places = np.random.default_rng(0).random((4001, 2))
    with pytest.raises(xf.ExtremofitError, match="4,000 stations"):
        plan(Case("fractional", {"C1": 1, "alpha1": 1}, places))


def test_too_much_noise_is_refused_before_it_is_drawn():
    wide = {"C1": 1e-3, "C2": 1e-4, "alpha1": 1, "alpha2": 1}
    with pytest.raises(xf.ExtremofitError, match="random numbers at once"):
        xf.simulate("fractional", wide, shape=(200, 200, 6000), family="gaussian")


def test_a_crossing_is_where_the_scaled_blend_meets_its_level():
    lower, upper = np.random.default_rng(0).exponential(0.3, (2, 1000)) * [[1], [-1]] + [[2], [2.5]]
    z = crossing(lower, upper, 2.0, 2.5, np.full(1000, 0.94))
    t = (z - 2) / 0.5
    blend = ((1 - t) * lower + t * upper) / np.sqrt(1 - 2 * t * (1 - t) * 0.06)
    assert blend == pytest.approx(z, abs=0.002)


@pytest.mark.parametrize(("kappa", "tolerance"), [(0, 0.005), (1, 0), (2, 0.005), (3, 0.025)])
def test_the_scaled_sampler_meets_its_margins_and_its_chi(kappa, tolerance):
    params, size = {"C1": 0.2, "C2": 0.3, "alpha1": 1.5, "alpha2": 1, "kappa": kappa}, 60_000
    z = xf.simulate("fractional", params, shape=(4, 4), family="scaled-gaussian", size=size, rng=1)
    family = xf.get_family("scaled-gaussian")
    for p in (0.9, 0.5, 0.1, 0.03):
        above = z.values > -1 / np.log1p(-p)
        shares = above.mean(axis=(1, 2))
        assert abs(shares.mean() - p) < 0.01 * p + 4 * shares.std() / size**0.5
        for delta, first, second in (
            (0.2, above[:, 1:], above[:, :-1]),
            (0.9, above[..., 3:], above[..., :1]),
        ):
            both, either = (first & second).mean(axis=(1, 2)), (1.0 * first + second).mean((1, 2))
            chi = family.chi(delta, p, {"kappa": kappa})
            misses = (both - chi * either / 2) / p
            assert abs(misses.mean()) < tolerance + 4 * misses.std() / size**0.5


def test_threads_do_not_change_the_fields_and_masks_stay():
    like = xf.simulate("fractional", FRACTIONAL, shape=(5, 4, 500), family="gaussian", rng=0)
    like[0, 1] = np.nan
    options = {"like": like, "family": "scaled-gaussian", "size": 4, "rng": 3}
    one, three = (
        xf.simulate("fractional", FRACTIONAL | {"kappa": 2}, n_jobs=n, **options) for n in (1, 3)
    )
    np.testing.assert_array_equal(one, three)
    np.testing.assert_array_equal(np.isnan(one[2]), np.isnan(like))

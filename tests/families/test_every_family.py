"""One set of tests for every built-in family. A new one needs only its line in `TRUTH`."""

import mpmath as mp
import numpy as np
import pandas as pd
import pytest

import extremofit as xf

pytestmark = pytest.mark.filterwarnings("ignore::extremofit.ExtremofitWarning")


def max_stable(theta, p):
    return (2 * p - 1 + (1 - p) ** theta) / p


def husler_reiss(delta):
    return 2 * mp.ncdf(mp.sqrt(delta / 2))


def level(p):
    return mp.sqrt(2) * mp.erfinv(1 - 2 * p)


def gaussian(g, p):
    """Plackett's identity: from independence, the density integrated over the correlation."""
    z = level(p)
    angles = [0, mp.asin(mp.exp(-g))]
    return p + mp.quad(lambda t: mp.exp(-z * z / (1 + mp.sin(t))) / p, angles) / (2 * mp.pi)


def scaled_gaussian(delta, p, kappa):
    here, usual = ((mp.npdf(level(q)) / ((1 - q) * mp.log(1 - q))) ** 2 for q in (p, mp.mpf(0.05)))
    return gaussian(delta * here ** (kappa - 1) / usual**kappa, p)


def extremal_t(delta, p, nu):
    """theta is 1 + P(|T| < t), and T**2 / (nu + 1 + T**2) has a beta law."""
    return max_stable(1 + mp.betainc(0.5, (nu + 1) / 2, 0, (1 - mp.exp(-delta)) / 2, True), p)


TRUTH = {
    "brown-resnick": lambda delta, p: max_stable(husler_reiss(delta), p),
    "inverted-brown-resnick": lambda delta, p: p ** (husler_reiss(delta) - 1),
    "gaussian": gaussian,
    "scaled-gaussian": scaled_gaussian,
    "extremal-t": extremal_t,
}
LISTED = xf.list_families()
FAMILIES = [xf.get_family(name) for name in LISTED.index[LISTED["origin"] == "built-in"]]
WHOLE = [family for family in FAMILIES if {"many points", "simulation"} <= set(family.offers)]
LINEAR = xf.Variogram("C*abs(u)", {"C": "(0, oo)"}, space=())


def cases(*shares, among=FAMILIES):
    """Each family, with its parameters at these shares of their domains."""
    found = []
    for family in among:
        for share in shares if family.domains else shares[:1]:
            own = {n: d.low + share * (d.high - d.low) for n, d in family.domains.items()}
            found.append(pytest.param(family, own, id=f"{family.name}-{share}"))
    return found


@pytest.mark.parametrize("family", FAMILIES, ids=lambda family: family.name)
def test_it_passes_its_checks_and_its_formula_gives_its_class(family):
    assert family.check().holds
    xf.check_conformance(family)
    assert xf.Family(family.formula, family.domains).max_stable == family.max_stable


@pytest.mark.parametrize(("family", "own"), cases(0, 0.4, 1))
def test_chi_matches_mpmath_and_so_does_its_formula(family, own):
    deltas, chances = np.array([1e-10, 0.3, 4, 60]), np.array([0.8, 0.05, 1e-4, 1e-9])
    with mp.workdps(40):
        exact = [
            [float(TRUTH[family.name](*map(mp.mpf, (delta, p, *own.values())))) for p in chances]
            for delta in deltas
        ]
    for version in (family, xf.Family(family.formula, family.domains)):
        found = version.chi(deltas[:, None], chances, own)
        assert found == pytest.approx(np.array(exact), rel=1e-10, abs=0)


@pytest.mark.parametrize(("family", "own"), cases(0, 0.4))
def test_the_ends_of_delta_and_the_limit(family, own):
    chances = [0.3, 1e-9, 0]
    assert family.chi(0, chances, own) == pytest.approx(1, abs=1e-12)
    assert family.chi(np.inf, chances, own) == pytest.approx(family.chi(1e5, chances, own))
    # The Gaussian families near their limits only as fast as log(p) grows.
    assert family.chi(1, 0, own) == pytest.approx(family.chi(1, 1e-100, own), abs=1e-3)


@pytest.mark.parametrize(("family", "own"), cases(0.03, 0.6))
@pytest.mark.parametrize("quantile", [0.3, 0.97, 1 - 1e-7, None])
def test_gradients_match_differences(family, own, quantile):
    lags, theta = [0, 0.01, 1, 5, 1e9], np.array([0.7, *own.values()])
    options = {"family": family, "quantile": quantile}
    differences = [
        (
            LINEAR.extremogram(lags, theta + h, **options)
            - LINEAR.extremogram(lags, theta - h, **options)
        )
        / (2 * h.sum())
        for h in np.diag(1e-5 * theta)
    ]
    jacobian = LINEAR.jacobian(lags, theta, **options)
    assert pytest.approx(np.array(differences), rel=1e-6, abs=1e-10) == jacobian.T


@pytest.mark.parametrize(("family", "own"), cases(0.6))
@pytest.mark.parametrize("low", [1, 3])
def test_the_slope_in_the_level_matches_differences(family, own, low):
    """Standard errors rest on it, since the level is estimated too."""
    link, values = family._link((low, np.inf), (low, np.inf)), np.array([*own.values()])
    delta, p = np.array([[0.02], [1.5]]), np.array([0.6, 0.03, 1e-5])
    above, below = (link.values(delta, p * (1 + h), *values) for h in (1e-4, -1e-4))
    assert link.curve(delta, p, *values)[2] == pytest.approx((above - below) / (2e-4 * p), rel=1e-5)


@pytest.mark.parametrize(("family", "own"), cases(0.05, 0.5, 1, among=WHOLE))
def test_predictions_risk_figures_and_simulated_frequencies_agree(family, own):
    held, lags = family.fix(**own), np.array([1, 2, 3])
    table = pd.DataFrame({"u": lags, "rho": held.chi(0.4 * lags, 0.05), "rate": 0.05})
    res = xf.fit(xf.EmpiricalExtremogram.from_frame(table), LINEAR, family=held, cov_type=None)
    # Short, independent series, so that the counts are binomial whether or not the process mixes.
    fields = res.simulate(shape=(4,), size=40_000, rng=1).values

    def agrees(hits, chance, p):
        error = np.sqrt(chance * (1 - chance) / len(fields))
        return abs(hits.mean() - chance) <= family.tolerance * p + 4 * error

    for p in (0.2, 0.03):
        above = fields > -1 / np.log1p(-p)
        assert all(agrees(above[:, step], p, p) for step in range(4))
        for lag, chi in zip(lags, res.predict(lags[:, None], quantile=1 - p), strict=True):
            both = res.joint_chance(times=[0, lag], quantile=1 - p)["estimate"].iloc[-1]
            assert both / p == pytest.approx(chi, abs=family.tolerance + 1e-6)
            assert agrees(above[:, 0] & above[:, lag], p * chi, p)
        chances = res.joint_chance(times=[0, 1, 2, 3], quantile=1 - p)["estimate"]
        assert all(agrees(above.sum(axis=1) >= k, chance, p) for k, chance in chances.items())

"""What a user sees, by which `mutation` judges a mutant that survives.

The package is imported inside the functions, so that a child process gets the mutated one.
"""

import warnings

LEAST_PVALUE = 0.001  # smaller ones all say the same


def reported_numbers(draws=1):
    """Estimates, errors, intervals, tests and risk figures on several kinds of data, by name.

    Simulated areal levels are means over so many `draws`.
    """
    import numpy as np

    warnings.simplefilter("ignore")
    figures = {
        f"{case}: {name}": figure
        for case, data, options, sites in _cases()
        for name, figure in _figures(data, options, sites, draws)
    }
    figures |= _maps() | _large_window(draws)
    return {name: np.asarray(x, dtype=float).ravel().tolist() for name, x in figures.items()}


def _maps():
    import extremofit as xf

    model, params = "fractional-shifted", [0.5, 0.8, 1.4, 1, 1, 0]
    field = xf.simulate(model, params, shape=(6, 5, 600), family="gaussian", rng=11)
    maps = xf.fit_windows(field, model, size=5, step=1, quantile=0.8).drop_vars("reason")
    return {f"windows: {name}": values for name, values in maps.items()}


def _large_window(draws):
    """A part of a grid, with more points than are drawn."""
    import extremofit as xf

    field = xf.simulate("fractional", [0.3, 1, 1, 1], shape=(6, 5, 900), family="gaussian", rng=11)
    res = xf.fit(field**0.2, family="gaussian", quantile=0.8)
    area = (field.x < 5) & (field.y < 4)
    return {"large window": _areal_level(res, area, draws, duration=25, quantile=0.99)}


def _areal_level(res, area, draws, **ask):
    return sum(res.areal_level(area, details=True, rng=k, **ask) for k in range(draws)) / draws


def _cases():
    """Data, the options of their fit, and sites to ask about; none for no risk figures."""
    import numpy as np
    import pandas as pd

    import extremofit as xf

    def draw(params, shape, model="fractional", **options):
        return xf.simulate(model, params, shape=shape, rng=11, **options)

    in_time = {"lags": range(1, 7), "quantile": 0.85}
    series = draw([0.6, 1.2], (5000,)).to_numpy()
    yield "series", series, in_time, None
    yield "short series", draw([0.3, 1], (400,)), in_time, None
    gaps = np.where(np.arange(5000) % 700 < 100, np.nan, series)
    yield "first order", gaps, in_time | {"bias_correction": "first-order"}, None

    cells, inverted = [(0, 0), (1, 0), (2, 3)], {"family": "inverted-brown-resnick"}
    params = [0.5, 1.5, 1.4, 1]
    yield "grid", draw(params, (5, 4, 400)), {"quantile": 0.9}, cells
    yield "inverted", draw(params, (5, 4, 400), **inverted), {"quantile": 0.8} | inverted, cells

    turned = {"model": "fractional-anisotropic", "family": "gaussian"}
    fading = draw([0.2, 0.8, 1.4, 1, 1.3, 0.5], (5, 4, 400), **turned)
    yield "gaussian", fading, {"quantile": 0.8} | turned, cells
    heavy = {"family": "extremal-t"}
    yield "extremal-t", draw([*params, 2], (3, 4, 300), **heavy), {"quantile": 0.8} | heavy, cells

    drifting = draw([0.6, 0.5, 1.2, 1, 0.9], (70, 70), "fractional-shifted")
    options = {"model": "fractional-shifted", "quantile": 0.8, "margins": "common"}
    yield "drift", xf.as_field(drifting, increasing=("x", "time")), options, None

    rng, names = np.random.default_rng(0), [*"abcdef"]
    places = pd.DataFrame({"lon": rng.uniform(4, 4.2, 6), "lat": rng.uniform(52, 52.1, 6)}, names)
    hours = pd.date_range("2024-01-01", periods=1500, freq="h")
    blank = xf.as_field(pd.DataFrame(rng.random((1500, 6)), hours, names), stations=places)
    gauges = xf.simulate("fractional", [0.1, 1.5, 1.2, 1], like=blank, rng=11)
    options = {"quantile": 0.8, "max_distance": 30}
    yield "gauges", gauges, options | {"time_lags": [0, 1, 2]}, names[:3]
    yield "replicates", gauges[:, :400:4], options | {"replicates": True}, None


def _figures(data, options, sites, draws):
    import extremofit as xf

    res = xf.fit(data, **options)
    fits = {
        "sandwich": res,
        "subsampling": xf.fit(data, **options, cov_type="subsampling"),
        "bootstrap": xf.fit(data, **options, cov_type="bootstrap", cov_kwds={"reps": 8, "rng": 1}),
        "simulated weights": xf.fit(data, **options, weights="optimal", weight_kwds={"reps": 3}),
        "own weights": xf.fit(
            data, **options, weights="optimal", weight_kwds={"source": "empirical"}
        ),
    }
    for method, fit in fits.items():
        yield f"{method} table", fit.to_frame()
        yield f"{method} minimiser", fit.params_raw
        yield f"{method} prediction", fit.get_prediction(quantile=0.99)
        yield f"{method} J statistic", fit.jtest().statistic
        tests = fit.jtest(), fit.t_test("alpha1 = 1.1"), fit.f_test("alpha1 = 1.1, C1 = 0.5")
        yield f"{method} p-values", [max(test.pvalue, LEAST_PVALUE) for test in tests]
    yield "pointwise intervals", res.empirical.conf_int()
    yield "pointwise variances", res.empirical.cov().to_numpy().diagonal()
    yield "stability p-value", max(res.stability().pvalue, LEAST_PVALUE)
    yield "stability table", res.stability().table
    yield "cross-validation", xf.compare([res, fits["own weights"]]).cv_error
    yield "reach", res.reach(0.3).drop(columns="unit")
    if sites:
        yield from _risk_figures(res, sites)
        tame = xf.fit(data**0.2, **options)
        ask = {"duration": 2, "per_year": 365, "return_period": (2, 50)}
        yield "areal_level", _areal_level(tame, sites, draws, **ask)
        yield "areal_events", tame.areal_events(sites, size=20, **ask).areal_mean.mean()


def _risk_figures(res, sites):
    year = {} if res.empirical.layout.step_seconds else {"per_year": 365}
    rare, ends = {"quantile": 0.999}, (0.99, 0.999)
    yield "step_chance", res.step_chance([2, 100], **year)
    yield "conditional_chance", res.conditional_chance(sites[1], sites[0], within=1, quantile=ends)
    yield "joint_chance", res.joint_chance(sites, times=[0, 1, 0], return_period=10, **year)
    yield "joint_chance in a period", res.joint_chance(sites, during=5, **rare)
    yield "share_hit", res.share_hit(shares=(0.1, 0.5), **rare)
    if res.family != "gaussian":
        yield "exponent_measure", res.exponent_measure(sites, [10, 20, 50])
        yield "extremal_coefficient", res.extremal_coefficient(sites[0], times=range(15))
    yield "simulate", res.simulate(rows=5, rng=1)

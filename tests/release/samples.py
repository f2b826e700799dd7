"""The files and pickles that the releases wrote, and what is asked of them once opened."""

import pickle
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import extremofit as xf
from tests.release import cases, inputs, views
from tests.release.inputs import DEGREES, GRID_LAGS, INVERTED, count, fit
from tests.release.recording import members

STORED = Path(__file__).parent / "stored"
FEW_LAGS = [(1, 0, 0), (0, 1, 0), (2, 1, 0), (0, 0, 1), (0, 0, 2)]


class Sample(NamedTuple):
    make: Callable[[], Any]
    view: Callable[[Any], Any]


def write(path, obj):
    path.parent.mkdir(exist_ok=True)
    if path.suffix == ".json":
        obj.save(path)
    else:
        path.write_bytes(pickle.dumps(obj, protocol=4))


def read(path):
    return xf.load(path) if path.suffix == ".json" else pickle.loads(path.read_bytes())


def used_fit():
    res = fit("stations-lonlat", max_distance=5.2)
    res.summary(), res.jtest(), res.stability(), res.joint_chance(inputs.NAMES[:3], quantile=0.99)
    return res


def used_model():
    model = inputs.custom_model()
    views.model(model), model.gradient, model.check(GRID_LAGS)
    return model


def count_briefly(data, **options):
    """A pickle holds the counts of every block uncompressed, so records are short and lags few."""
    return xf.empirical_extremogram(data, **(inputs.COUNTING | {"quantile": 0.8} | options))


def short_grid():
    return xf.as_field(inputs.on_the_globe(inputs.cube()[..., :150]))


def short_series():
    return count_briefly(inputs.series()[:250], lags=[1, 2, 3])


def three_gauges():
    rain = inputs.gauges().iloc[:80, :3]
    return count_briefly(rain, stations=DEGREES[:3], max_distance=5.2, time_lags=[0, 1, 2])


def used_extremogram():
    emp = count_briefly(short_grid(), lags=FEW_LAGS, quantile="auto", margins="common")
    emp.cov(), emp.stability(), emp.levels
    return emp


def short_rain():
    return xf.as_field(inputs.gauges()[:200] ** 0.25, stations=DEGREES)


def view_fit(res):
    offsets = res.empirical.offsets[:3] * 1.5
    view = views.estimates(res) | {
        "weights": res.weights,
        "model": views.model(res.variogram),
        "empirical": views.extremogram(res.empirical),
        "prediction": res.get_prediction(offsets, quantile=0.99),
        "reach": res.reach(0.4),
    }
    if res.cov_type is not None:
        view |= views.inference(res) | {"stability": views.stability(res.stability())}
    if res.empirical.layout.names:  # by coordinates too, which takes the stored projection
        view["risk"] = res.conditional_chance(["mill", (4.1, 52.1)], "weir", quantile=0.99)
    return view


def view_extremogram(emp):
    refit = xf.fit(emp, "fractional", cov_type="sandwich", **inputs.ESTIMATOR)
    return {
        **views.extremogram(emp),
        **views.extremogram_errors(emp),
        "first-order": emp.corrected("first-order").values,
        "refit": views.estimates(refit),
    }


def view_automatic_level(emp):
    return view_extremogram(emp) | {"levels": emp.levels}


def view_field(field):
    far = 5000 if field.layout.space_unit == "m" else 5
    emp = xf.empirical_extremogram(field, time_lags=[0, 1], max_distance=far, **inputs.COUNTING)
    return views.field(field) | {"counts": emp.to_frame()}


def view_dated_series(field):
    emp = xf.empirical_extremogram(field, [1, 2], by="season", **inputs.COUNTING)
    return views.field(field) | {"counts": emp.to_frame()}


def view_estimator(glse):
    return members(glse, "family bias_correction") | views.estimates(glse.fit(cov_type="sandwich"))


def projected_grid():
    """On a map in metres, with degrees beside it, as radar files have them."""
    cube = inputs.on_the_globe(inputs.cube()[..., :40])
    lon, lat = np.meshgrid(cube.lon, cube.lat)
    x, y = 3e5 + 2400 * np.arange(6.0), 63e5 + 2200 * np.arange(5.0)[::-1]
    coords = {"x": ("x", x, {"units": "m"}), "y": ("y", y, {"units": "m"})}
    coords |= {"lon": (("y", "x"), lon), "lat": (("y", "x"), lat)}
    return xf.as_field(cube.rename(lon="x", lat="y").assign_coords(coords))


def view_automatic_fit(res):
    return view_fit(res) | {"selection": res.selection.select_dtypes("number")}


def summarised_groups():
    groups = xf.fit_groups(inputs.days(), groups="season", lags=[1, 2, 3], quantile=0.8)
    groups.summary()  # which keeps the scores of the test
    return groups


def view_groups(groups):
    return members(groups, "params bse") | {
        "statistic": groups.test_equal().statistic,
        "labels": list(groups.labels),
        "frame": groups.to_frame(),
        "pooled": views.estimates(groups.pooled),
    }


def view_family(family):
    params = [0.5] * len(family.param_names)
    chi = family.chi([0.1, 1, 5], 0.02, params)
    return members(family, "name param_names fixed offers") | {"chi": chi}


def view_maps(maps):
    return {name: maps[name] for name in ("C1", "C1_se", "status")}


FITS = {
    "grid": lambda: fit("grid"),
    "stations": used_fit,
    "inverted": lambda: fit("stations-lonlat", max_distance=5.2, family=INVERTED),
    "custom-model": lambda: fit("grid", inputs.custom_model(), weights="identity"),
    "direct-model": lambda: fit("series", inputs.max_autoregression()),
    "bootstrap": lambda: fit("series", cov_type="bootstrap", cov_kwds={"reps": 20, "rng": 1}),
    "subsampling": lambda: fit("series", cov_type="subsampling", bias_correction="first-order"),
    "optimal": lambda: fit("series", weights="optimal", weight_kwds={"source": "empirical"}),
    "no-errors": lambda: fit("series", cov_type=None, weights=lambda params: np.arange(1.0, 6)),
    "levels": lambda: fit("series", family="scaled-gaussian", quantile=[0.8, 0.9, 0.95]),
    "own-family": lambda: fit("series", family=inputs.own_family(), quantile=[0.8, 0.95]),
}
EXTREMOGRAMS = {
    "grid": Sample(lambda: count_briefly(short_grid(), lags=FEW_LAGS), view_extremogram),
    "stations": Sample(three_gauges, view_extremogram),
    "corrected": Sample(lambda: short_series().corrected("exact"), view_extremogram),
    "by-season": Sample(
        lambda: count_briefly(inputs.days()[:370], lags=[1, 2], by="season"), view_extremogram
    ),
    "auto": Sample(used_extremogram, view_automatic_level),
    "levels": Sample(
        lambda: count_briefly(inputs.series()[:250], lags=[1, 2, 3], quantile=[0.7, 0.8]),
        view_extremogram,
    ),
    "table": Sample(
        lambda: xf.EmpiricalExtremogram.from_frame(count("series").to_frame()),
        lambda emp: emp.to_frame(),
    ),
}
FIELDS = {
    "grid": lambda: xf.as_field(inputs.with_holes(inputs.cube()[..., :40])),
    "grid-lonlat": lambda: xf.as_field(inputs.on_the_globe(inputs.cube()[..., :40])),
    "stations": lambda: xf.as_field(inputs.gappy_gauges()[450:550], stations=inputs.PLACES),
    "stations-lonlat": short_rain,
    "projected": projected_grid,
}
FAMILIES = {
    "built-in": lambda: xf.get_family("scaled-gaussian"),
    "fixed": lambda: xf.get_family("extremal-t").fix(nu=2),
    "own": inputs.own_family,
}
RESULTS = {
    "estimator": Sample(
        lambda: xf.GLSE(short_series(), "fractional", **inputs.ESTIMATOR), view_estimator
    ),
    "field-dated": Sample(lambda: xf.as_field(inputs.days()[:700]), view_dated_series),
    "permutation": Sample(
        lambda: xf.permutation_test(inputs.series()[:200], [1, 2, 9], reps=39, rng=1),
        views.permutation,
    ),
    "monte-carlo": Sample(cases.small_study, views.study),
    "groups": Sample(summarised_groups, view_groups),
    "windows": Sample(cases.windows_on_the_grid, view_maps),
    "margins-pooled": Sample(
        lambda: xf.fit_margins(short_rain(), "gpd", quantile=0.7, pooled=True),
        lambda margins: views.margins(margins, short_rain()),
    ),
    "margins-grid": Sample(
        lambda: xf.fit_margins(projected_grid(), "gev"),
        lambda margins: views.margins(margins, projected_grid()),
    ),
}

SAMPLES = {
    **{f"fit-{name}.json": Sample(make, view_fit) for name, make in FITS.items()},
    **{
        f"fit-{name}.pickle": Sample(FITS[name], view_fit)
        for name in ("grid", "stations", "inverted", "bootstrap", "subsampling", "levels")
    },
    **{
        f"fit-automatic.{suffix}": Sample(cases.automatic_fit, view_automatic_fit)
        for suffix in ("json", "pickle")
    },
    **{f"family-{name}.pickle": Sample(make, view_family) for name, make in FAMILIES.items()},
    **{
        f"extremogram-{name}.{suffix}": sample
        for name, sample in EXTREMOGRAMS.items()
        for suffix in ("json", "pickle")
    },
    **{
        f"model-{name}.pickle": Sample(make, views.model)
        for name, make in (inputs.MODELS | {"used": used_model}).items()
    },
    **{f"field-{name}.pickle": Sample(make, view_field) for name, make in FIELDS.items()},
    **{
        f"margins-{method}.pickle": Sample(
            lambda method=method: xf.fit_margins(short_rain(), method, quantile=0.7),
            lambda margins: views.margins(margins, short_rain()),
        )
        for method in ("ranks", "gev", "gpd")
    },
    **{f"{name}.pickle": sample for name, sample in RESULTS.items()},
}

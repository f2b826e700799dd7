"""Return levels: their skill on real records, their intervals, and trends.

python -m benchmarks.return_levels skill | heat | references      # need EXTREMOFIT_DATA
python -m benchmarks.return_levels coverage | trends [--runs 100] [--seed 0]
"""

import argparse
import os
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal, special
from scipy.spatial.distance import cdist

import extremofit as xf

PERIODS = np.array([25, 50, 100])
WET = 0.4  # the share of simulated days with rain


def data(name):
    return Path(os.environ["EXTREMOFIT_DATA"]) / name


def networks():
    """Each record as (name, table of rain, table of places, durations, number of parts)."""
    for name, values, first in (
        ("trentino", "trentino_rain.csv", None),
        ("ireland", "ireland.csv.gz", None),
        ("florida", "florida.csv.gz", "1941"),
    ):
        places = pd.read_csv(data(f"{name}_stations.csv"), index_col=0)
        places = places.rename(columns={"elev": "elevation"}).filter(["lon", "lat", "elevation"])
        rain = pd.read_csv(data(values), index_col=0, parse_dates=True)[first:]
        yield name, rain, places.loc[rain.columns], [1, 3], 4
    for name in ("ohio", "california"):
        cube = xr.load_dataset(data(f"{name}_hourly.nc")).sel(time=slice("1949", "2019"))
        places = pd.DataFrame({key: cube[key].to_series() for key in ("lon", "lat", "elevation")})
        yield name, cube.precipitation.astype("f4").to_pandas(), places, [1, 6, 24], 4
    cube = xr.load_dataset(data("hispaniola_trmm.nc")).precipitation.sel(time=slice("2001", "2015"))
    cells = cube.stack(cell=("lat", "lon"))[:, ::3]
    names = [f"cell {k}" for k in range(cells.sizes["cell"])]
    places = pd.DataFrame({"lon": cells.lon.values, "lat": cells.lat.values}, names)
    yield "hispaniola", pd.DataFrame(cells.values, cube.time.values, names), places, [1, 3], 2


def annual_maxima(rain, steps):
    """Of the running mean, in the years that are 80% complete."""
    step = rain.index[1] - rain.index[0]
    years = rain.rolling(steps * step, min_periods=steps).mean().groupby(rain.index.year)
    return years.max().where(years.count() >= 0.8 * pd.Timedelta(days=365) / step)


def l_moment_levels(maxima, regional):
    """GEV levels (sites, periods), at each site alone or by Hosking and Wallis's index method."""
    n, rank = maxima.count(), maxima.rank(method="first") - 1
    b0, b1 = maxima.mean(), (maxima * rank / (n - 1)).mean()
    b2 = (maxima * rank * (rank - 1) / (n - 1) / (n - 2)).mean()
    ratios = (2 * b1 - b0) / b0, (6 * b2 - 6 * b1 + b0) / (2 * b1 - b0)
    if regional:
        ratios = (0 * n + np.average(ratio, weights=n) for ratio in ratios)
    l_cv, l_skewness = (ratio.to_numpy()[:, None] for ratio in ratios)
    c = 2 / (3 + l_skewness) - np.log(2) / np.log(3)
    k = 7.859 * c + 2.9554 * c**2
    growth = (1 - (-np.log1p(-1 / PERIODS)) ** k / special.gamma(1 + k)) / (1 - 2**-k)
    return b0.to_numpy()[:, None] * (1 + l_cv * growth)


def predictions(rain, places, durations, new):
    """The levels (sites, periods) by (kind of site, method, duration)."""
    field = xf.as_field(rain, stations=places, screen="none")  # all methods get the same values
    margins = xf.fit_margins(field, duration=durations)
    squash = [np.cos(np.radians(places.lat.mean())), 1]
    far = cdist(new[["lon", "lat"]] * squash, places[["lon", "lat"]] * squash) + 1e-3
    ours = margins.return_level(PERIODS, annual=True).estimate.sel(station=rain.columns.values)
    kriged = margins.return_level(PERIODS, annual=True, at=new).estimate
    for steps in durations:
        maxima = annual_maxima(rain, steps)
        alone, pooled = l_moment_levels(maxima, False), l_moment_levels(maxima, True)
        yield ("gauge", "at-site", steps), alone
        yield ("gauge", "regional L-moments", steps), pooled
        yield ("gauge", "extremofit", steps), ours.sel(duration=steps).values.T
        yield ("withheld", "at-site", steps), alone[far.argmin(axis=1)]
        spread = far**-2 @ pooled / (far**-2).sum(axis=1, keepdims=True)
        yield ("withheld", "regional L-moments", steps), spread
        yield ("withheld", "extremofit", steps), kriged.sel(duration=steps).values.T


def skill(args):
    """Fit every fourth year, and score the levels on the annual maxima of the other years.

    Skill is the share of the quantile score, in %, that a method saves over a GEV by L-moments at
    the gauge, or at the nearest one. `exceeded` is how often levels were passed, over what is due.
    """
    rows = []
    for name, rain, places, durations, parts in networks():
        for part in range(parts):
            is_fitted = rain.index.year % parts == part
            years = annual_maxima(rain[is_fitted], 1).count()
            gauges = years.index[years >= 0.6 * years.max()]
            sites = {"withheld": gauges[part::6], "gauge": gauges.difference(gauges[part::6])}
            later = {steps: annual_maxima(rain[~is_fitted], steps) for steps in durations}
            known, new = places.loc[sites["gauge"]], places.loc[sites["withheld"]]
            found = predictions(rain.loc[is_fitted, known.index], known, durations, new)
            for (kind, method, steps), levels in found:
                seen = later[steps][sites[kind]]
                over = (seen.to_numpy()[..., None] - levels) / seen.mean().to_numpy()[:, None]
                over = over[seen.notna()]
                loss, due = (over * ((over > 0) - 1 / PERIODS)).sum(), len(over) / PERIODS
                rows.append((kind, name, method, loss, (over > 0).sum(), due.sum()))
    table = pd.DataFrame(rows, columns=["kind", "record", "method", "loss", "passed", "due"])
    sums = table.groupby(["kind", "record", "method"], sort=False).sum(skipna=False)
    loss = sums.loss.unstack()
    scores = {"skill": 100 - 100 * loss.div(loss["at-site"], axis=0)}
    scores = pd.concat(scores | {"exceeded": (sums.passed / sums.due).unstack()}, axis=1)
    print(scores.round(2), scores.groupby("kind").mean().round(2), sep="\n")


def heat(args):
    """How often the years that were not fitted pass the 100-year levels of Trentino's heat."""
    tmax = pd.read_csv(data("trentino_tmax.csv"), index_col=0, parse_dates=True)
    places = pd.read_csv(data("trentino_stations.csv"), index_col=0)
    for parts in 2, 4:
        passed, due = np.zeros(2), 0
        for part in range(parts):
            is_fitted = tmax.index.year % parts == part
            maxima = annual_maxima(tmax[is_fitted], 1)
            maxima = maxima.loc[:, maxima.count() >= 0.6 * maxima.count().max()]
            field = xf.as_field(tmax.loc[is_fitted, maxima.columns], stations=places)
            ours = xf.fit_margins(field).return_level(100, annual=True).estimate.squeeze()
            levels = ours.sel(station=maxima.columns), l_moment_levels(maxima, True)[:, -1]
            later = annual_maxima(tmax[~is_fitted], 1)[maxima.columns]
            passed += [(later.to_numpy() > np.asarray(level)).sum() for level in levels]
            due += later.count().sum() / 100
        ours, theirs = passed / due
        print(f"1 year in {parts} fitted: {ours:.1f} times; regional L-moments {theirs:.1f}")


def references(args):
    """Beside published levels."""
    rain = xf.read(data("coles_rain.csv.gz"))
    at_30_mm = np.mean(rain.values <= 30) - 0.5 / rain.values.size
    for name, options in ("default", {}), ("textbook", {"quantile": at_30_mm}):
        table = xf.fit_margins(rain, "gpd", **options).return_level(100)
        limits = [round(table[key].item(), 1) for key in ("estimate", "lower", "upper")]
        print(f"Coles's 100-year day of 106 mm, {name}:", *limits)
    florida = xf.read(data("florida.csv.gz"), stations=data("florida_stations.csv"), units="mm")
    atlas = {"USC00083186": [4.76, 7.28, 12.1], "USC00088788": [4.32, 6.24, 11.4]}
    depths = xf.fit_margins(florida).return_level([2, 10, 100], sliding=True).depth / 25.4
    for gauge, inches in atlas.items():
        print(
            f"NOAA Atlas 14 at {gauge}: {inches}; ours", depths.sel(station=gauge).values.round(2)
        )


def network(rng, shape, gauges=25, years=30, reach=50.0, growth=0.0, memory=0.3):
    """Daily rain at gauges in a square of 100 km, and the true 100-year levels.

    Storms are shared over `reach` km. The scale varies smoothly and with height, and rises by the
    factor exp(`growth`) over the record. The last ten places have no gauge.
    """
    places = pd.DataFrame(100 * rng.random((gauges + 10, 2)), columns=["x", "y"])
    places.index = [f"g{k:02}" for k in places.index]
    distances = cdist(places, places)
    places["elevation"] = 1000 * rng.random(len(places))
    climate = np.linalg.cholesky(np.exp(-distances / 60)) @ rng.standard_normal(len(places))
    scale = 6 * np.exp(0.12 * climate + 2e-4 * places.elevation.to_numpy())
    days = pd.date_range("1981-01-01", f"{1980 + years}-12-31")
    noise = rng.standard_normal((len(days), len(places)))
    noise = noise @ np.linalg.cholesky(np.exp(-distances / reach)).T
    z = signal.lfilter([np.sqrt(1 - memory**2)], [1, -memory], noise, axis=0)
    change = np.exp(growth * (days.year.to_numpy() - days.year[-1]) / (years - 1))[:, None]
    rain = change * scale * special.boxcox(np.maximum(WET / special.ndtr(-z), 1), shape)
    rain = pd.DataFrame(rain.round(1), days, places.index).iloc[:, :gauges]
    truth = scale * special.boxcox(WET * 365.25 * 100, shape)
    return (
        xf.as_field(rain, stations=places[:gauges], units="mm", screen="none"),
        places[gauges:],
        truth,
    )


def coverage(args):
    """How often 95% intervals hold the true 100-year level, and their width."""
    designs = {
        "25 gauges, 30 years": {},
        "12 gauges, 15 years, wide storms": {"gauges": 12, "years": 15, "reach": 200.0},
        "60 gauges, 50 years, small storms": {"gauges": 60, "years": 50, "reach": 15.0},
        "annual maxima, 25 gauges, 30 years": {},
        "one gauge, 30 years": {"gauges": 1},
    }
    rows = []
    for (name, design), shape in ((d, s) for d in designs.items() for s in (0.0, 0.1, 0.2)):
        for run in range(args.runs):
            field, new, truth = network(np.random.default_rng([args.seed, run]), shape, **design)
            margins = xf.fit_margins(xf.block_maxima(field) if "maxima" in name else field)
            asked = {"gauge": (None, truth[:-10]), "between": (new, truth[-10:])}
            for kind, (at, true) in list(asked.items())[: 1 if len(truth) == 11 else 2]:
                table = margins.return_level(100, at=at).squeeze()
                estimate, lower, upper = (table[k].values for k in ("estimate", "lower", "upper"))
                figures = (
                    (lower < true) & (true < upper),
                    estimate / true - 1,
                    np.log(upper / lower),
                )
                rows.append((name, shape, kind, *map(np.mean, figures)))
    table = pd.DataFrame(rows, columns=["design", "shape", "kind", "covered", "bias", "width"])
    print(table.groupby(["design", "shape", "kind"], sort=False).mean().unstack().round(3))


def trends(args):
    """How often a trend is fitted, and how well its factor and the last year's level come out."""
    rows = []
    for growth, years, runs in (0, 20, 5), (0, 40, 5), (0.1, 40, 1), (0.2, 40, 1):
        for run in range(runs * args.runs):
            rng = np.random.default_rng([args.seed, years, run])
            field, _, truth = network(rng, 0.1, gauges=15, years=years, growth=growth)
            is_fitted = any(note.code == "trend" for note in xf.fit_margins(field).notes)
            row = {"factor": round(np.exp(growth), 3), "years": years, "fitted": is_fitted}
            if run < args.runs:
                margins = xf.fit_margins(field, trend="time")
                change, table = margins.change().iloc[0], margins.return_level(100).squeeze()
                row["estimate"] = change.estimate
                row["factor covered"] = 1.0 * (change.lower < np.exp(growth) < change.upper)
                held = (table.lower < truth[:-10]) & (truth[:-10] < table.upper)
                row["level covered"] = held.mean().item()
            rows.append(row)
    print(pd.DataFrame(rows).groupby(["factor", "years"]).mean().round(3))


def main():
    studies = {study.__name__: study for study in (skill, heat, references, coverage, trends)}
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    pd.set_option("display.width", 200, "display.max_columns", 20)
    studies[args.study](args)


if __name__ == "__main__":
    main()

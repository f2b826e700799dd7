"""Catchment levels against known truths and real records.

python -m benchmarks.areal coverage [--runs 40] [--seed 0]   # an outline among simulated gauges
python -m benchmarks.areal process                            # dependence="fit" against brute force
python -m benchmarks.areal sparse | synthetic | hourly        # need EXTREMOFIT_DATA
"""

import argparse
import os
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.ndimage import maximum_filter1d
from scipy.spatial.distance import cdist

import extremofit as xf

FAMILIES = {"gaussian": {}, "scaled-gaussian": {"kappa": 1.5}, "brown-resnick": {}}
QUANTILES = [0.9, 0.95, 0.98]
SQUARE = [(30, 30), (70, 30), (70, 70), (30, 70), (30, 30)]  # km
STORMS = {"C1": 0.02, "C2": 0.8, "alpha1": 1.0, "alpha2": 1.0}


def amounts(frechet, wet=0.4):
    """Dry on most steps, and otherwise generalised Pareto with the shape 0.1."""
    return 60 * np.maximum((-np.expm1(-1 / np.asarray(frechet)) / wet) ** -0.1 - 1, 0)


def daily_rain(places, days, rng, family="gaussian"):
    """(places, days)"""
    like = xf.as_field(np.zeros((days, len(places))), stations=places)
    drawn = xf.simulate("fractional", STORMS | FAMILIES[family], like=like, family=family, rng=rng)
    return amounts(drawn.sortby(drawn.station.astype(int)))


def peak_levels(series, steps, counts):
    """The levels of the running mean that so many separate peaks reach."""
    means = pd.Series(series).rolling(steps).mean().fillna(0).to_numpy()
    peaks = means[(means == maximum_filter1d(means, 2 * steps + 3)) & (means > np.roll(means, 1))]
    return np.sort(peaks)[::-1][np.round(counts).astype(int) - 1]


def coverage_runs(runs, seed, gauges, family="gaussian", years=2000, periods=(2, 10, 100)):
    """30 years at gauges in 100 x 100 km, whose wetness varies by 15% over 30 km."""
    first, *streams = np.random.default_rng(seed).spawn(runs + 1)
    lattice = 30 + (np.indices((7, 7)).reshape(2, -1).T + 0.5) * 40 / 7
    pieces = [daily_rain(lattice, 36_525, rng, family) for rng in first.spawn(years // 100)]
    long, days = np.hstack(pieces).astype("f4"), pd.date_range("1991", "2020-12-31")
    counts = years / np.array(periods)
    point = np.hstack([np.mean([peak_levels(x, d, counts) for x in long[::4]], 0) for d in (1, 3)])
    for rng in streams:
        places = 100 * rng.random((gauges, 2))
        both = np.vstack([places, lattice])
        root = np.linalg.cholesky(np.exp(-cdist(both, both) / 30))
        wetness = np.exp(0.15 * root @ rng.standard_normal(len(both)))
        names = [f"g{k}" for k in range(gauges)]
        rain = pd.DataFrame(daily_rain(places, len(days), rng, family).T, days, names)
        stations = pd.DataFrame(places, names, ["x", "y"])
        field = xf.as_field(rain * wetness[:gauges], stations=stations, units="mm")
        res = xf.fit(field, family=family, quantile=QUANTILES, by=None)
        table = res.areal_level(SQUARE, duration=[1, 3], return_period=periods, details=True)
        mean = wetness[gauges:].astype("f4") @ long / len(lattice)
        true = np.concatenate([peak_levels(mean, d, counts) for d in (1, 3)])

        yield table.assign(
            true_arf=true / (wetness[gauges:].mean() * point),
            error=np.log(table.estimate / true),
            covered=(table.lower <= true) & (true <= table.upper),
            width=np.log(table.upper / table.lower) / 2,
        )


def coverage(args):
    """Of 95% intervals for 1,600 km2, against 2,000 simulated years."""
    for family, gauges in (("gaussian", 4), ("gaussian", 6), ("scaled-gaussian", 25)):
        rows = pd.concat(coverage_runs(args.runs or 40, args.seed, gauges, family)).groupby(
            level=[0, 1]
        )
        table = rows[["covered", "error", "width"]].mean().assign(spread=rows.error.std())
        table["arf error"] = rows.arf.mean() / rows.true_arf.mean() - 1
        print(f"{family}, {gauges} gauges", table.round(3), sep="\n")


def process(args):
    """The reduction factor of 4 x 4 cells by the process alone, over that of 400 years' record."""
    models = {"fractional": {}, "fractional-shifted": {"tau1": 1.0, "tau2": 0.0}}
    for (model, drift), family in product(models.items(), FAMILIES):
        params = {"C1": 0.3, "C2": 0.5, "alpha1": 1.2, "alpha2": 1.0} | drift | FAMILIES[family]
        if drift and family == "brown-resnick":  # whose exact sampler takes no such record
            continue
        drawn = xf.simulate(model, params, shape=(4, 4, 146_000), family=family, rng=args.seed)
        values = amounts(drawn, wet=0.2)
        res = xf.fit(values, model, family=family, quantile=QUANTILES, cov_type=None)
        found = res.areal_level(
            duration=[1, 4, 24], return_period=5, per_year=365, dependence="fit"
        )
        true = [
            peak_levels(values.mean(axis=(0, 1)), steps, 80)
            / np.mean([peak_levels(x, steps, 80) for x in values.reshape(16, -1)])
            for steps in (1, 4, 24)
        ]
        print(
            model,
            family,
            "true",
            np.round(true, 2),
            "error",
            np.round(found.arf.values / true - 1, 3),
        )


def data(name):
    return Path(os.environ["EXTREMOFIT_DATA"]) / name


def sparse(args):
    """A tenth of Hispaniola's cells as gauges, against all cells, for its blocks of 4 x 4."""
    rain = xf.read(data("hispaniola_trmm.nc")).to_xarray()
    blocks = {}
    for i, j in product(range(0, rain.sizes["lon"] - 3, 4), range(0, rain.sizes["lat"] - 3, 4)):
        west, south = rain.lon.values[i] - 0.125, rain.lat.values[j] - 0.125
        corners = [(0, 0), (1, 0), (1, 1), (0, 1), (0, 0)]
        blocks[f"{i},{j}"] = [(west + x, south + y) for x, y in corners]
    ask = {"duration": [1, 3], "return_period": [2, 10, 100]}
    # On a grid the levels rest on the record, whatever the fit.
    plain = xf.fit(rain, family="gaussian", quantile=0.95, by=None, cov_type=None)
    true, rows = plain.areal_level(blocks, **ask), []
    cells = rain.stack(cell=["lon", "lat"])
    for rng in np.random.default_rng(args.seed).spawn(args.runs or 3):
        some = cells.isel(cell=rng.choice(cells.sizes["cell"], cells.sizes["cell"] // 10, False))
        names = [f"g{k}" for k in range(some.sizes["cell"])]
        stations = pd.DataFrame({"lon": some.lon.values, "lat": some.lat.values}, names)
        record = pd.DataFrame(some.values, rain.indexes["time"], names)
        table = xf.autofit(xf.as_field(record, stations=stations, units="mm")).areal_level(
            blocks, **ask
        )
        covered = (table.lower <= true.estimate) & (true.estimate <= table.upper)
        errors = table[["arf", "estimate"]] / true[["arf", "estimate"]] - 1
        rows.append(errors.assign(covered=covered))
        print(
            f"rms error of the reduction factor {np.sqrt((errors.arf**2).mean()):.3f}", flush=True
        )
    rows = pd.concat(rows).groupby(level=[1, 2])
    table = {
        "arf bias": rows.arf.mean(),
        "arf rms": rows.arf.apply(rms),
        "arf worst": rows.arf.apply(lambda x: x.abs().max()),
        "level rms": rows.estimate.apply(rms),
        "covered": rows.covered.mean(),
    }
    print(pd.DataFrame(table).round(3))


def rms(errors):
    return np.sqrt(np.mean(np.square(errors)))


def statistics(series):
    """Of a daily record; a wet day has 1 mm or more."""
    years = series.groupby(series.index.year)
    full = years.count() >= 365
    wet = (series >= 1).where(series.notna())
    runs = wet.groupby((wet != wet.shift()).cumsum()).agg(["first", "size"])
    longest = {
        kind: runs["size"][runs["first"] == value] for kind, value in (("wet", 1), ("dry", 0))
    }
    return {
        "annual total": years.sum()[full].mean(),
        "its standard deviation": years.sum()[full].std(),
        "January": series[series.index.month == 1].mean(),
        "wet days": wet.mean(),
        "wet spell": longest["wet"].mean(),
        "dry spell": longest["dry"].mean(),
        "dry spell, 99%": longest["dry"].quantile(0.99),
        "annual maximum": years.max()[full].mean(),
        "annual maximum of 3 days": series.rolling(3)
        .sum()
        .groupby(series.index.year)
        .max()[full]
        .mean(),
    }


def synthetic(args):
    """1,000 synthetic years in Trentino: groups of six neighbours, and the fullest gauges."""
    field = xf.read(data("trentino_rain.csv"), stations=data("trentino_stations.csv"), units="mm")
    res, rain = xf.autofit(field), field.to_xarray().to_pandas().T
    is_long = (rain.count() > 0.8 * len(rain)).to_numpy()
    names, places = rain.columns[is_long], field.layout.positions[is_long]
    groups = {
        n: list(names[row[:6]])
        for n, row in zip(names, cdist(places, places).argsort(), strict=True)
    }
    drawn = res.simulate(years=1000, rng=args.seed).to_pandas().T
    levels = res.areal_level(groups, duration=[1, 3], return_period=10).estimate
    for steps in (1, 3):
        errors = [
            peak_levels(drawn[group].mean(axis=1), steps, 100) / levels[name, steps, 10] - 1
            for name, group in groups.items()
        ]
        print(
            f"{steps} days, {len(errors)} groups: "
            f"mean {np.mean(errors):+.3f}, rms {rms(errors):.3f}, "
            f"from {min(errors):+.3f} to {max(errors):+.3f}"
        )
    for kind, parts in {"gauges": [[name] for name in names], "groups": groups.values()}.items():
        ours, theirs = (
            pd.DataFrame([statistics(x[part].mean(axis=1, skipna=False)) for part in parts])
            for x in (drawn[:109_572], rain)
        )
        print(kind, (ours / theirs - 1).agg(["mean", "min", "max"]).T.round(2), sep="\n")


def hourly(args):
    """400 synthetic years at six hourly gauges: their 10-year levels over those of the margins."""
    for name in "ohio", "california":
        rain = xf.read(data(f"{name}_hourly.nc")).to_xarray()[:6].sel(time=slice("1949", "2019"))
        drawn = xf.autofit(rain).simulate(years=400, rng=args.seed).to_pandas().T
        margins = xf.fit_margins(rain, duration=[1, 6, 24, 72])
        for steps, levels in margins.return_level(10).estimate[:, 0].to_pandas().iterrows():
            errors = [peak_levels(drawn[n], steps, 40) / level - 1 for n, level in levels.items()]
            print(f"{name}, {steps} h: mean {np.mean(errors):+.3f}, each {np.round(errors, 2)}")


def main():
    studies = {study.__name__: study for study in (coverage, process, sparse, synthetic, hourly)}
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("study", choices=studies)
    parser.add_argument("--runs", type=int)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    studies[args.study](args)


if __name__ == "__main__":
    main()

"""Areal levels against brute force, their coverage, and real records.

python -m benchmarks.areal truth      # the sampling of windows, against long records
python -m benchmarks.areal coverage [--runs 100] [--seed 0]
python -m benchmarks.areal parts [--runs 100] [--seed 0]
python -m benchmarks.areal gauges | days | halves | grids | mimics     # need EXTREMOFIT_DATA
"""

import argparse
import os
import time
import warnings
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd

import extremofit as xf

TRUTH = {"C1": 0.3, "C2": 0.5, "alpha1": 1.2, "alpha2": 1.0}
FAMILIES = {
    "brown-resnick": {},
    "scaled-gaussian": {"kappa": 1.5},
    "inverted-brown-resnick": {},
}
LEVELS = [0.8, 0.9, 0.95]
DURATIONS, QUANTILES, PERIODS, PER_YEAR = [1, 4], [0.99, 0.999], [10, 100], 365
LONG, MIMICS = 2_000_000, 8
GRIDS, OF_BLOCKS = ("openmrg_radar.nc", "era5_india.nc"), {"duration": [1, 12], "quantile": 0.99}


def rain(family, steps, rng, **changes):
    """On 3 x 3 cells: dry half of the time, with a Pareto tail of shape 0.1."""
    shape, params = (3, 3, steps), TRUTH | FAMILIES[family] | changes
    frechet = xf.simulate("fractional", params, shape=shape, family=family, rng=rng).to_numpy()
    return 50 * np.maximum((-2 * np.expm1(-1 / frechet)) ** -0.1 - 1, 0)


def brute_force(values, gap):
    """The levels of a long record, in the order of `asked`."""
    series, found = pd.Series(values.mean(axis=(0, 1))), []
    means = [series.rolling(steps).mean().dropna().to_numpy() for steps in DURATIONS]
    for mean in means:
        found += np.quantile(mean, QUANTILES).tolist()
    for mean in means:
        levels = np.sort(mean)[::-1][:20_000:5]
        high = np.flatnonzero(mean >= levels[-1])
        counts = [1 + (np.diff(high[mean[high] >= x]) > gap).sum() for x in levels]
        wanted = len(mean) / PER_YEAR / np.array(PERIODS)
        found += levels[np.searchsorted(np.maximum.accumulate(counts), wanted)].tolist()
    return np.array(found)


def asked(res, rng=None, **options):
    levels = [{"quantile": QUANTILES}, {"return_period": PERIODS, "per_year": PER_YEAR}]
    return pd.concat(
        res.areal_level(duration=DURATIONS, rng=rng, details=True, **each, **options)
        for each in levels
    )


def gap_of(res):
    return res.step_chance(10, per_year=PER_YEAR).gap.item()


def truth(args):
    """Fit a long record, whose own levels are then known to about 1%."""
    for family in args.families or FAMILIES:
        values = rain(family, LONG, args.seed)
        res = xf.fit(values, family=family, quantile=LEVELS, cov_type=None)
        table = asked(res).assign(truth=brute_force(values, gap_of(res)))
        table["error"] = table.estimate / table.truth - 1
        table["as fitted"] = asked(res, dependence="fit").estimate / table.truth - 1
        columns = ["estimate", "truth", "error", "as fitted", "simulation_se"]
        print(family, table[columns].round(3), sep="\n")


def coverage(args):
    """Of 95% intervals from records of 20 years of days."""
    for family in args.families or list(FAMILIES)[:2]:
        first, *streams = np.random.default_rng(args.seed).spawn(args.runs + 1)
        long, known, rows = rain(family, LONG, first), {}, []
        for rng in streams:
            res = xf.fit(rain(family, 20 * PER_YEAR, rng), family=family, quantile=LEVELS)
            if (gap := gap_of(res)) not in known:
                known[gap] = brute_force(long, gap)
            table, true = asked(res, rng), known[gap]
            table["covered"] = (table.lower <= true) & (true <= table.upper)
            rows.append(table.assign(error=table.estimate / true - 1))
        runs = pd.concat(rows).groupby(level=[0, 1], sort=False)
        means = runs[["covered", "error", "margins_se", "dependence_se", "simulation_se"]].mean()
        print(family, means.assign(sd=runs.estimate.std()).round(3), sep="\n", flush=True)


def parts(args):
    """One of four unconnected areas, whose extremes reach as far as the others' or half as far."""
    family, area = "scaled-gaussian", [(i, j) for i in range(3) for j in range(3)]
    first, *streams = np.random.default_rng(args.seed).spawn(args.runs + 1)
    apart, rows = np.full((3, 3, 20 * PER_YEAR), np.nan), {}
    for reach in (1, 0.5):
        own = {"C1": TRUTH["C1"] / reach ** TRUTH["alpha1"]}
        true = np.quantile(rain(family, LONG, first, **own).mean(axis=(0, 1)), 0.999)
        for run, rng in enumerate(streams):
            areas = [rain(family, 20 * PER_YEAR, rng, **each) for each in (own, {}, {}, {})]
            values = np.concatenate([part for each in areas for part in (each, apart)])
            res = xf.fit(values, family=family, quantile=LEVELS, max_distance=3)
            for dependence in ("area", "fit"):
                options = {"quantile": 0.999, "dependence": dependence, "rng": rng}
                level = res.areal_level(area, **options).iloc[0]
                covered = level.lower <= true <= level.upper
                rows[reach, dependence, run] = level.estimate / true - 1, covered
    runs = pd.DataFrame(rows, ["error", "covered"]).T.astype(float).groupby(level=[0, 1])
    print(runs.mean().assign(sd=runs.error.std()).round(3))


def folder():
    return Path(os.environ["EXTREMOFIT_DATA"])


def trentino():
    """The gauges' rain, their places, and groups of 12 neighbours among the fullest records."""
    field = xf.read(folder() / "trentino_rain.csv", stations=folder() / "trentino_stations.csv")
    full = np.flatnonzero(np.isfinite(field.values).mean(axis=1) > 0.8)
    places, names = field.layout.positions[full], np.array(field.layout.names)[full]
    ends = [*places.argmin(axis=0), *places.argmax(axis=0)]
    centres = [*places[ends], places.mean(axis=0)]
    near = {tuple(sorted(np.linalg.norm(places - c, axis=1).argsort()[:12])) for c in centres}
    return field, [names[list(group)].tolist() for group in sorted(near)]


def compared(res, area, **options):
    start = time.process_time()
    table = res.areal_level(area, details=True, **options)
    table = table.assign(error=table.estimate / table.observed - 1)
    columns = ["estimate", "lower", "upper", "observed", "error", "arf", "far_below"]
    return table[columns].assign(seconds=time.process_time() - start)


def gauges(args):
    field, groups = trentino()
    res = xf.autofit(field)
    tables = {k: compared(res, group, quantile=[0.99, 0.997]) for k, group in enumerate(groups)}
    print(res.family, pd.concat(tables, names=["group"]).round(3), sep="\n")
    places, names = field.layout.positions, np.array(field.layout.names)
    nearest = np.linalg.norm(places[:, None] - places, axis=2).argsort(axis=1)[:, :12]
    every = np.unique(np.sort(names[nearest]), axis=0).tolist()
    for dependence in ("area", "fit"):
        options = {"quantile": [0.99, 0.997], "dependence": dependence}
        misses = np.abs([compared(res, group, **options).error for group in every])
        rms = np.sqrt(np.mean(misses**2))
        print(f"{len(every)} groups, {dependence=}: {rms:.1%} rms, {misses.max():.1%} at most")


def days(args):
    """Rare levels of means over days: at each gauge with a full record, and in groups of them."""
    field, groups = trentino()
    res, rows = xf.autofit(field), {}
    full = np.array(field.layout.names)[np.isfinite(field.values).mean(axis=1) > 0.8]
    for kind, areas in {"gauge": full[:, None].tolist(), "group": groups}.items():
        for dependence in ("area", "fit"):
            options = {"duration": [1, 2, 3, 10], "quantile": 0.999, "dependence": dependence}
            errors = pd.DataFrame([compared(res, area, **options).error for area in areas])
            rows[kind, len(areas), dependence] = scores(errors).iloc[:2]
    print(pd.concat(rows))


def halves(args):
    """Fit 25 years, and compare with the other 25 in units of the two errors together."""
    field, groups = trentino()
    cube, middle = field.to_xarray(), field.layout.n_rows // 2
    fits = [xf.autofit(half) for half in (cube[:, :middle], cube[:, middle:])]
    tables = {}
    for k, group in enumerate(groups):
        both = [res.areal_level(group, quantile=[0.99, 0.997], details=True) for res in fits]
        errors = [np.hypot(t.margins_se, t.dependence_se) for t in both]
        for name, (ours, other) in {"first": both, "second": both[::-1]}.items():
            miss = ours.estimate - other.observed
            table = ours[["estimate"]].assign(other=other.observed, error=miss / other.observed)
            tables[name, k] = table.assign(z=miss / np.hypot(*errors))
    print(pd.concat(tables, names=["fitted", "group"]).sort_index().round(3))


def blocks_of(cube):
    """10 x 10 cells in the middle, and then as many as cover the grid, by their first cell."""
    sizes = cube.shape[:2]
    middle = tuple((size - 10) // 2 for size in sizes)
    tiles = product(*(np.linspace(0, size - 10, round(size / 10), dtype=int) for size in sizes))
    return {(int(i), int(j)): cube[i : i + 10, j : j + 10] for i, j in (middle, *tiles)}


def block_error(res, block, **options):
    table = compared(res, block[..., 0].notnull() | True, **OF_BLOCKS, **options)
    return table.error.droplevel("quantile")


def scores(errors):
    misses = errors.abs()
    figures = {"mean": errors.mean(), "rms": (errors**2).mean() ** 0.5, "worst": misses.max()}
    return pd.DataFrame(figures | {"within 15%": (misses <= 0.15).mean()}).T.round(3)


def grids(args):
    """Blocks by the fit of all, with their own reach and without; and by their own fit."""
    for name in GRIDS:
        field = xf.read(folder() / name)
        res, rows = xf.autofit(field), {}
        for first, block in blocks_of(field.to_xarray()).items():
            errors = {
                "default": block_error(res, block),
                "as fitted": block_error(res, block, dependence="fit"),
                "own fit": block_error(xf.autofit(block), block),
            }
            rows[first] = pd.concat(errors)
        errors = pd.DataFrame(rows).T
        print(name, errors.round(3), scores(errors), sep="\n", flush=True)


def mimics(args):
    """The same errors on records drawn from the fit: what so short a record allows at best."""
    for name in GRIDS:
        field = xf.read(folder() / name)
        res, cube, rows = xf.autofit(field), field.to_xarray(), {}
        amounts = np.sort(field.values[np.isfinite(field.values)])
        options = {"family": res.family, "quantile": res.empirical.quantile}
        options |= {"lags": res.empirical.lags[: len(res.empirical) // len(options["quantile"])]}
        records = np.asarray(res.simulate(size=MIMICS, method="approximate", rng=args.seed))
        for run, drawn in enumerate(records):
            mimic = cube.copy(data=amounts[(np.exp(-1 / drawn) * (len(amounts) - 1)).astype(int)])
            again = xf.fit(
                mimic, res.variogram, **options, weights="identity", level_weights="rarest"
            )
            rows |= {(run, at): block_error(again, block) for at, block in blocks_of(mimic).items()}
        errors = pd.DataFrame(rows).T
        by_record = errors.groupby(level=0).mean().T.round(2)
        print(name, scores(errors), "each record's mean:", by_record, sep="\n", flush=True)


def main():
    studies = {
        study.__name__: study
        for study in (truth, coverage, parts, gauges, days, halves, grids, mimics)
    }
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("study", choices=studies)
    parser.add_argument("--families", nargs="+", choices=FAMILIES)
    parser.add_argument("--runs", type=int, default=100)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    warnings.simplefilter("ignore", xf.ExtremofitWarning)
    pd.set_option("display.width", 200, "display.max_columns", 20)
    studies[args.study](args)


if __name__ == "__main__":
    main()

"""The permutation test of independence at each lag, and the dependence range that it gives."""

from __future__ import annotations

from dataclasses import dataclass, fields, replace
from math import ceil, inf, prod
from typing import TYPE_CHECKING, Any, Literal, TypeAlias, Unpack

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from extremofit._core import (
    Bools,
    ExtremofitError,
    Floats,
    Ints,
    Seed,
    Work,
    check_choice,
    check_count,
    check_fraction,
    kernel,
    spawn,
)
from extremofit.api import CountOptions, Lags
from extremofit.data import Field, Layout, describe
from extremofit.estimation import MOST_REPS
from extremofit.extremogram import (
    Counter,
    EmpiricalExtremogram,
    directions,
    empirical_extremogram,
    require_counter,
)
from extremofit.io import Data, screened, take_field
from extremofit.reporting import draw_permutation
from extremofit.storage import Storable, restore

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Shuffle: TypeAlias = Literal["time", "space"]

_MAX_VALUES = 2**28
_MAX_DRAWS = 2**27  # reps times lags
_LONGEST_LAG = 50


@dataclass(frozen=True, eq=False, repr=False)
class PermutationTest(Storable):
    """An extremogram with the bands that hold under independence; see `permutation_test`.

    The arrays have one entry a lag. Bands and p-values are NaN at a lag without pairs, and at one
    that the shuffle leaves as it is: u = 0 in time, h = 0 in space.

    Attributes
    ----------
    empirical : EmpiricalExtremogram
        The extremogram of the data.
    lower, upper : ndarray
        Pointwise bands. Under independence each is passed with probability at most alpha / 2.
    pvalues : ndarray
        One-sided: the share of the shuffles, the data among them, with a value as high.
    shuffle, reps, alpha
        The options that were used.
    """

    empirical: EmpiricalExtremogram
    lower: Floats
    upper: Floats
    pvalues: Floats
    shuffle: str
    reps: int
    alpha: float

    def __post_init__(self) -> None:
        for array in (self.lower, self.upper, self.pvalues):
            array.flags.writeable = False

    def __repr__(self) -> str:
        layout = self.empirical.layout
        assert layout is not None
        unit = layout.time_unit if self.shuffle == "time" else layout.space_unit
        unit += "s" * (unit == "step" and self.range != 1)
        length = f"{self.range:.4g} {unit}".rstrip()
        if self.range == self.distances[np.isfinite(self.upper)].max():
            length = f"at least {length}, the longest lag tried"
        return (
            f"Permutation test, {self.reps:,} shuffles in {self.shuffle}\n"
            f"Above the {100 * (1 - self.alpha):g}% band: {self.dependent.sum():,} of "
            f"{np.isfinite(self.upper).sum():,} lags\nRange of dependence: {length}"
        )

    @property
    def dependent(self) -> Bools:
        """Whether the extremogram lies above the band."""
        return self.empirical.values > self.upper

    @property
    def distances(self) -> Floats:
        """The length of each lag in time or in space, whichever was shuffled."""
        return _distances(self.empirical, self.shuffle)

    @property
    def range(self) -> float:
        """The distance that best separates the dependent lags from the rest; 0 if none does.

        It leaves the fewest lags on the wrong side, so an isolated false positive does not move it.
        """
        tested = np.isfinite(self.upper)
        lengths, group = np.unique(self.distances[tested], return_inverse=True)
        gain = np.cumsum(np.bincount(group, np.where(self.dependent[tested], 1, -1)))
        return float(lengths[gain == gain.max()][-1]) if gain.max() > 0 else 0.0

    def to_frame(self) -> pd.DataFrame:
        """The extremogram and its bands as a table.

        Returns
        -------
        DataFrame
            That of the extremogram, with the columns distance, lower, upper, pvalue and dependent.
        """
        return self.empirical.to_frame().assign(
            distance=self.distances,
            lower=self.lower,
            upper=self.upper,
            pvalue=self.pvalues,
            dependent=self.dependent,
        )

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the extremogram and its bands against distance.

        Parameters
        ----------
        ax : Axes, optional
            Where to draw. By default on a new figure.

        Returns
        -------
        Axes
            The axes drawn on.
        """
        return draw_permutation(self, self.empirical, ax)

    def _saved_form(self) -> dict[str, Any]:
        stored = vars(self) | {"empirical": self.empirical._saved_form()}
        return {"kind": "permutation", "format": self._FORMAT, **stored}

    @classmethod
    def _from_saved_form(cls, stored: dict[str, Any]) -> PermutationTest:
        values = {field.name: stored[field.name] for field in fields(cls)}
        return cls(**values | {"empirical": restore(stored["empirical"])})


def permutation_test(
    data: Data,
    lags: Lags | None = None,
    *,
    shuffle: Shuffle | None = None,
    reps: int = 199,
    alpha: float = 0.05,
    rng: Seed = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **options: Unpack[CountOptions],
) -> PermutationTest:
    """Find the range of dependence, by comparing the extremogram with that of shuffled data.

    With k = floor((reps + 1) alpha / 2), the band at a lag runs from the k-th lowest to the k-th
    highest of the shuffled values.

    Parameters
    ----------
    data : Field, or anything that `as_field` takes
        At most 2**28 values, since it is shuffled in memory.
    lags : array_like of shape (p, d), optional
        As for `empirical_extremogram`. By default, in time: 1 to 50 steps at the same site. In
        space: the axes and diagonals of a grid up to half its width, or all pairs of stations.
    shuffle : {"time", "space"}, optional
        The dependence to destroy; by default "time" if the data have a time axis. "time" reorders
        whole rows, so sites still depend on each other. "space" shifts each site's series
        circularly by its own amount, which keeps its serial dependence; replicates are reordered
        site by site, and a single field cell by cell. Values stay in their group of `by`.
    reps : int
        The number of shuffles.
    alpha : float
        The bands cover 1 - alpha at each lag.
    rng : int or Generator, optional
        The seed of the shuffles.
    n_jobs, progress
        As for `fit`. They change no result.
    **options
        Those of `as_field` and `empirical_extremogram`, such as `quantile` and `max_distance`.

    Returns
    -------
    PermutationTest
        With the bands, the p-values and the `range` of dependence.

    Examples
    --------
    A moving maximum of three values has a dependence range of two steps:

    >>> import numpy as np, extremofit as xf
    >>> noise = np.random.default_rng(0).random(5002)
    >>> series = np.max([noise[2:], noise[1:-1], noise[:-2]], axis=0)
    >>> xf.permutation_test(series, range(1, 11), rng=0).range
    2.0
    """
    counting: dict[str, Any] = dict(options)
    field = take_field(data, counting)
    shuffle = _check_shuffle(shuffle, field.layout)
    reps, alpha = check_count("reps", reps, most=MOST_REPS), check_fraction("alpha", alpha)
    rank = int((reps + 1) * alpha / 2 + 1e-9)
    if rank < 1:
        raise ExtremofitError(
            f"{reps} shuffles cannot give a band at alpha={alpha:g}; use "
            f"reps={ceil(2 / alpha) - 1} or more"
        )
    streams = spawn(rng, reps)
    field = _in_memory(field)
    if lags is None:
        counting = _with_long_lags(counting, field.layout, shuffle)
    counting = {"lags": lags, "n_jobs": n_jobs, **counting}
    emp = empirical_extremogram(field, **counting)
    if isinstance(emp.quantile, tuple):
        raise ExtremofitError("permutation_test takes one quantile; call it once for each")
    tested = (_distances(emp, shuffle) > 0) & np.isfinite(emp.values)
    if not tested.any():
        raise ExtremofitError(
            f"shuffling in {shuffle} tests lags that extend in {shuffle}, and none of these "
            "does; add some, or change shuffle"
        )
    if reps * len(emp) > _MAX_DRAWS:
        raise ExtremofitError(
            f"{reps:,} shuffles at {len(emp):,} lags are over the limit of {_MAX_DRAWS:,} values; "
            "use fewer of either"
        )
    counter, work = require_counter(emp.counter, "shuffling"), Work(n_jobs, progress)
    assert emp.quantile is not None
    draws = _count_shuffled(counter.select(tested), emp.quantile, shuffle, streams, work)
    # A shuffle that leaves a lag no extreme value leaves it no joint one either.
    draws = np.nan_to_num(draws, copy=False)
    draws.sort(axis=0)
    lower, upper, pvalues = np.full((3, len(emp)), np.nan)
    lower[tested], upper[tested] = draws[rank - 1], draws[-rank]
    pvalues[tested] = (1 + (draws >= emp.values[tested]).sum(axis=0)) / (1 + reps)
    return PermutationTest(emp, lower, upper, pvalues, shuffle, reps, alpha)


def _check_shuffle(shuffle: Shuffle | None, layout: Layout) -> Shuffle:
    if shuffle is None:
        return "time" if layout.has_time else "space"
    check_choice("shuffle", shuffle, ("time", "space"))
    if not (layout.has_time if shuffle == "time" else layout.site_shape):
        other = "space" if shuffle == "time" else "time"
        raise ExtremofitError(
            f"these data ({describe(layout)}) have no {shuffle} axis; use shuffle={other!r}"
        )
    return shuffle


def _in_memory(field: Field) -> Field:
    if (size := prod(field.values.shape)) > _MAX_VALUES:
        raise ExtremofitError(
            f"the data have {size:,} values, and at most {_MAX_VALUES:,} can be shuffled; select a "
            "part of the record or of the region"
        )
    field = screened(field)
    return replace(field, values=np.ascontiguousarray(field.values))


def _with_long_lags(options: dict[str, Any], layout: Layout, shuffle: str) -> dict[str, Any]:
    """Add lags that go past the dependence, which those chosen for a fit do not."""
    options = {name: value for name, value in options.items() if value is not None}
    if shuffle == "time":
        delays = range(1, min(_LONGEST_LAG, max(layout.n_rows // 4, 1)) + 1)
        return {"time_lags": delays} | ({"max_distance": 0} if layout.n_space else {}) | options
    if layout.kind != "grid" or options.keys() & {"max_distance", "time_lags"}:
        return {"max_distance": inf} | ({"time_lags": [0]} if layout.has_time else {}) | options
    limit = np.array(layout.site_shape) // 2
    rays = np.concatenate([k * directions(limit) for k in range(1, _LONGEST_LAG + 1)])
    rays = rays[(np.abs(rays) <= limit).all(axis=1)]
    return {"lags": np.pad(rays, ((0, 0), (0, int(layout.has_time))))} | options


def _distances(emp: EmpiricalExtremogram, shuffle: str) -> Floats:
    distances, delays = emp.distances_and_delays
    return delays if shuffle == "time" else distances


def _count_shuffled(
    counter: Counter, quantile: float, shuffle: str, streams: list[np.random.Generator], work: Work
) -> Floats:
    """The extremogram of one shuffle in "time" or "space" for each stream, as (reps, p)."""
    field, rule = counter.field, counter.rule
    labels = np.zeros(field.layout.n_rows) if rule.seasons is None else rule.seasons.labels
    groups = [np.flatnonzero(labels == label) for label in np.unique(labels)]
    in_space = rotate_sites if field.layout.has_time else shuffle_sites
    rearrange = shuffle_rows if shuffle == "time" else in_space
    thresholds = counter.thresholds([quantile])

    def count(rng: np.random.Generator) -> Floats:
        return counter.of(rearrange(field.values, groups, rng)).count_above(thresholds)[0].values

    return np.array(work.map(count, streams, "shuffles"))


def shuffle_rows(
    values: NDArray[Any], groups: list[Ints], rng: np.random.Generator
) -> NDArray[Any]:
    """Reorder whole rows within each group of rows, which keeps the dependence between sites."""
    order = np.arange(values.shape[-1])
    for rows in groups:
        order[rows] = rng.permutation(rows)
    return np.take(values, order, axis=-1)


def rotate_sites(
    values: NDArray[Any], groups: list[Ints], rng: np.random.Generator
) -> NDArray[Any]:
    """Turn each site's series round by its own amount, which keeps its dependence in time."""
    series = np.array(values, order="C").reshape(-1, values.shape[-1])
    for rows in groups:
        rotate_observed(series, rows, rng.random(len(series)))
    return series.reshape(values.shape)


def shuffle_sites(
    values: NDArray[Any], groups: list[Ints], rng: np.random.Generator
) -> NDArray[Any]:
    """Reorder each site's observed values by themselves; a lone row is reordered in space."""
    if values.shape[-1] == 1:
        return _shuffle_observed(values.reshape(-1), rng).reshape(values.shape)
    shuffled = np.empty_like(values)
    for rows in groups:
        shuffled[..., rows] = _shuffle_observed(values[..., rows], rng)
    return shuffled


def _shuffle_observed(values: NDArray[Any], rng: np.random.Generator) -> NDArray[Any]:
    missing = np.isnan(values)
    mixed = np.take_along_axis(values, np.argsort(rng.random(values.shape)), axis=-1)
    shuffled = values.copy()
    shuffled[~missing] = mixed[~np.isnan(mixed)]
    return shuffled


@kernel()
def rotate_observed(series: NDArray[Any], rows: Ints, turns: Floats) -> None:
    """Roll the observed values at `rows` of each series, in place, by a share of their number."""
    held = np.empty(len(rows), dtype=series.dtype)
    for site in range(len(series)):
        n = 0
        for row in rows:
            if not np.isnan(series[site, row]):
                held[n] = series[site, row]
                n += 1
        source = int(turns[site] * n)
        for row in rows:
            if not np.isnan(series[site, row]):
                series[site, row] = held[source]
                source = source + 1 if source + 1 < n else 0

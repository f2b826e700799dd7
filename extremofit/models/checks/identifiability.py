"""Whether the lags can tell the parameters apart: conditions G3 and G6 of the paper."""

from collections.abc import Iterator, Mapping
from functools import cache
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
import sympy as sp

from extremofit._core import Bools, Floats, Note, Option
from extremofit.models.checks.findings import Identifiability, as_lags, write_lags, write_values
from extremofit.models.declaration import Declaration, by_name, chi_of
from extremofit.models.domains import from_unit_cube, natural_steps, point, short_lags
from extremofit.models.expressions import attempt, derivative, has_lag
from extremofit.models.geometry import canonical, equivalents, match_curve
from extremofit.models.prover import IntervalArithmetic

_TOLERANCE = 1e-9
_INFORMATIVE = 0.05  # an extremogram below this is lost in the sampling error of usual records
_MOST_LAGS = 400  # in the searches; what they find is checked on all lags


def identifiability(
    model: Declaration, offsets: Floats, given: Mapping[str, float], quick: bool = False
) -> Identifiability:
    """Judge at the `given` values, and generically in the rest. `quick` tries signs only."""
    k = len(model.param_names)
    if not k:
        return Identifiability(True, True, "The model has no free parameter.", rank=0)
    at_point = len(given) == k
    generic = np.zeros((0, k)) if quick else _generic_points(model, offsets, {})
    if at_point:
        thetas = np.array([[given[name] for name in model.param_names]])
    else:
        thetas = (_generic_points(model, offsets, given) if given else generic)[:2]
    [sensitivity] = _sensitivities(model, offsets, thetas[:1])
    if sensitivity.rank < k:
        return _rank_deficient(model, offsets, thetas[0], sensitivity, derive=not quick)
    for theta in thetas if sensitivity.well_conditioned else ():
        for other in _equivalents_on_lags(model, offsets, theta, generic[2:14]):
            return _not_unique(model, offsets, theta, other)
    if at_point and (weak := _weakly_identified(model, offsets, thetas[0], sensitivity)):
        return weak
    where = "at these values" if at_point else "at generic values"
    exchange = " beyond an exchange of the axes" * (len(equivalents(model, thetas[0])) > 1)
    detail = (
        f"The Jacobian has full rank {k} {where}, and a search found no observationally "
        f"equivalent parameters{exchange}."
    )
    return Identifiability(True, False, detail, rank=k)


# The rank of the Jacobian


class _Sensitivity(NamedTuple):
    """The relative change of the curve (p, k) for a natural step in each parameter."""

    matrix: Floats
    noise: float

    def rows(self, index: Bools | list[int]) -> "_Sensitivity":
        """On some of the lags."""
        return _Sensitivity(self.matrix[index], self.noise)

    def spectrum(self) -> tuple[Floats, Floats]:
        """k singular values, and the directions in parameter space that go with them."""
        k = self.matrix.shape[1]
        _, values, vectors = np.linalg.svd(np.vstack([self.matrix, np.zeros((k, k))]), False)
        return values, vectors

    @property
    def rank(self) -> int:
        """The number of directions that move the curve."""
        return int((self.spectrum()[0] > self.noise).sum())

    @property
    def well_conditioned(self) -> bool:
        """Whether the smallest singular value is well above rounding error."""
        return bool(self.spectrum()[0][-1] > 1e-6)

    @property
    def inert(self) -> Bools:
        """Which parameters have no effect."""
        return np.asarray(np.linalg.norm(self.matrix, axis=0) <= self.noise)

    @property
    def aliased(self) -> Bools:
        """Which parameters take part in the null space."""
        values, vectors = self.spectrum()
        live = values > self.noise
        blur = self.noise / values[live].min() if live.any() else 0.0
        return np.asarray(np.linalg.norm(vectors[~live], axis=0) > min(max(blur, 1e-6), 1e-2))


def _sensitivities(model: Declaration, offsets: Floats, thetas: Floats) -> list[_Sensitivity]:
    """The sensitivity at each row of `thetas`."""
    bound, steps = model.bind(offsets), natural_steps(model.domains.values(), thetas)

    def relative(at: Floats) -> Floats:
        value, gradient = bound.value_and_gradient(at)
        with np.errstate(all="ignore"):
            slopes = gradient * steps[:, None]
            size = np.maximum(np.abs(value), np.abs(slopes).max(axis=-1, initial=0.0))
            return np.asarray(np.nan_to_num(slopes / size[..., None], posinf=0.0, neginf=0.0))

    # What changes when the parameters move by a few units in the last place is rounding,
    # unless it is large: then the lag sits on a kink, where the slope really jumps.
    matrices = relative(thetas)
    changes = np.abs(matrices - relative(thetas * (1 - 2.0**-48))).max(axis=-1, initial=0.0)
    jitter = np.where(changes < 1e-5, changes, 0.0).max(axis=-1, initial=0.0)
    noise = np.maximum(_TOLERANCE, 30 * jitter)
    return [_Sensitivity(m, float(n)) for m, n in zip(matrices, noise, strict=True)]


def _names(model: Declaration, mask: Bools) -> tuple[str, ...]:
    return tuple(name for name, chosen in zip(model.param_names, mask, strict=True) if chosen)


def _subsample(offsets: Floats) -> Floats:
    return offsets[np.random.default_rng(0).permutation(len(offsets))[:_MOST_LAGS]]


def _generic_points(model: Declaration, offsets: Floats, given: Mapping[str, float]) -> Floats:
    """Parameter values with the best-conditioned Jacobian first, whatever the lags' unit."""
    domains, k = list(model.domains.values()), len(model.param_names)
    rng = np.random.default_rng(k)
    thetas = from_unit_cube(domains, rng.uniform(0.15, 0.85, (96, k)))
    sizes = np.abs(offsets).max(axis=0)
    sizes = sizes[sizes > 0] / 3
    if sizes.size and np.abs(np.log10(sizes)).max() > 0.5:
        # A parameter may have the unit of a lag, of its inverse, or none: try each, and keep
        # whichever shows more. Ranges in metres are invisible among values near 1.
        factors = [f**power for f in np.unique(sizes) for power in (1, -1, -2)]
        for i, domain in [*enumerate(domains)] * 2:
            if domain.low in (0, -np.inf) and domain.high == np.inf and not domain.period:
                scaled = [thetas * np.where(np.arange(k) == i, f, 1.0) for f in (1.0, *factors)]
                scores = [_log_information(model, offsets, each[:6]) for each in scaled]
                thetas = scaled[int(np.argmax(scores))]
    for name, value in given.items():
        thetas[:, model.param_names.index(name)] = value
    found = _sensitivities(model, _subsample(offsets), thetas)
    merits = [(s.rank, s.spectrum()[0][max(s.rank - 1, 0)]) for s in found]
    return thetas[sorted(range(len(thetas)), key=merits.__getitem__, reverse=True)]


def _log_information(model: Declaration, offsets: Floats, thetas: Floats) -> float:
    """The mean log singular value of the sensitivities."""
    found = _sensitivities(model, _subsample(offsets), thetas)
    return round(float(np.mean([np.log(np.maximum(s.spectrum()[0], s.noise)) for s in found])), 3)


def _proves_deficiency(model: Declaration, offsets: Floats, aliased: tuple[str, ...]) -> bool:
    """Too few lags hold the parameters, or two derivatives are proportional at every lag."""
    from scipy.optimize import linear_sum_assignment

    @cache
    def left_in(*lag: float) -> list[bool]:
        """Which parameters are left in the formula once a lag's 0s and 1s are put in."""
        known = {name: point(x) for name, x in zip(model.variables, lag, strict=True) if x != 2}
        moving = IntervalArithmetic({**model.declared, **known}).moving(model.expr)
        return [name in moving for name in model.param_names]

    lags = np.unique(offsets, axis=0)
    holds = np.array([left_in(*x) for x in np.where(np.isin(lags, (-1, 0, 1)), lags, 2).tolist()])
    if holds[linear_sum_assignment(holds, maximize=True)].sum() < len(model.param_names):
        return True
    slopes = [sp.factor_terms(derivative(model.expr, name)) for name in aliased]
    ratios = (sp.powsimp(a / b) for a, b in combinations(slopes, 2))
    return not all(has_lag(ratio, model.variables) for ratio in ratios)


def _candidate_lags(model: Declaration, offsets: Floats) -> Floats:
    """Short lags on the grid that `offsets` suggest, shortest first; none with covariates."""
    if model.covariates:
        return offsets[:0]
    d, n_space = len(model.variables), len(model.space)
    sizes = np.where(offsets == 0, np.inf, np.abs(offsets)).min(axis=0)
    shared = sizes[:n_space].min(initial=np.inf)
    sizes[:n_space] = np.where(np.isinf(sizes[:n_space]), shared, sizes[:n_space])
    return short_lags(d, 3) * np.where(np.isinf(sizes), 1.0, sizes)


def _lags_for_full_rank(model: Declaration, have: Floats, spare: Floats, theta: Floats) -> Floats:
    """The first of the `spare` lags that raise the rank, if together they make it full."""
    [both] = _sensitivities(model, np.vstack([have, spare]), theta[None])
    chosen, k = list(range(len(have))), len(theta)
    if both.rank < k:
        return spare[:0]
    while (current := both.rows(chosen)).rank < k and len(chosen) < len(have) + k:
        null_space = current.spectrum()[1][current.rank :]
        gain = np.linalg.norm(both.matrix[len(have) :] @ null_space.T, axis=1)
        chosen.append(len(have) + int((gain >= 0.2 * gain.max()).argmax()))
    return spare[[row - len(have) for row in chosen[len(have) :]]]


def _rank_deficient(
    model: Declaration, offsets: Floats, theta: Floats, sensitivity: _Sensitivity, derive: bool
) -> Identifiability:
    inert = _names(model, sensitivity.inert)
    aliased = _names(model, sensitivity.aliased | sensitivity.inert)
    confounded = [name for name in aliased if name not in inert]
    faults = [f"{', '.join(inert)} {'has' if len(inert) == 1 else 'have'} no effect"] * bool(inert)
    faults += [f"{', '.join(confounded)} cannot be told apart"] * bool(confounded)
    lags = as_lags(_lags_for_full_rank(model, offsets, _candidate_lags(model, offsets), theta))
    spare = len(theta) - sensitivity.rank
    held = ", ".join(aliased) if spare == len(aliased) else f"{spare} of {', '.join(aliased)}"
    other = "Add stations with other covariates, or" if model.covariates else "No short lag helps;"
    proved = derive and bool(attempt(lambda: _proves_deficiency(model, offsets, aliased)))
    detail = Note(
        "rank-deficient",
        "caution",
        "On these lags {faults}: the Jacobian has rank {rank} for {size}. {lags} {fix} {held}.",
        faults=" and ".join(faults),
        rank=sensitivity.rank,
        size=f"{len(theta)} parameter{'s' * (len(theta) > 1)}",
        lags=f"Add {write_lags(*lags)}, or" if lags else other,
        fix=Option("fix", python="fix"),
        held=held,
    )
    return Identifiability(False, proved, detail, aliased, sensitivity.rank, suggested_lags=lags)


def _weakly_identified(
    model: Declaration, offsets: Floats, theta: Floats, sensitivity: _Sensitivity
) -> Identifiability | None:
    """The finding, if the rank is full only through lags at which the extremogram is near 0."""

    def informative(lags: Floats) -> Bools:
        value = model.bind(lags).value(theta)
        return (chi_of(np.abs(value)) if model.is_variogram else value) > _INFORMATIVE

    useful = informative(offsets)
    if (clear := sensitivity.rows(useful)).rank == len(theta):
        return None
    spare, weak = _candidate_lags(model, offsets), _names(model, clear.aliased)
    lags = as_lags(_lags_for_full_rank(model, offsets[useful], spare[informative(spare)], theta))
    count = int((np.abs(clear.matrix[:, clear.aliased]) > clear.noise).any(axis=1).sum())
    advice = f"Add {write_lags(*lags)}" if lags else "These data have no lags that are short enough"
    detail = (
        f"The Jacobian has full rank, but {', '.join(weak)} {'is' if len(weak) == 1 else 'are'} "
        f"only weakly identified: of the lags with an extremogram above {_INFORMATIVE}, {count} "
        f"bear{'s' * (count == 1)} on {'it' if len(weak) == 1 else 'them'}, which is too few. "
        f"{advice}."
    )
    return Identifiability(True, False, detail, (), len(theta), None, weak, lags)


# Observationally equivalent parameters


def _equivalents_on_lags(
    model: Declaration, offsets: Floats, theta: Floats, starts: Floats
) -> Iterator[Floats]:
    """Distant vectors with the curve of `theta`, other than by an exchange of axes.

    Changes of sign are tried first, and then a search from them and from the `starts`.
    """
    domains = list(model.domains.values())
    signed = [i for i, domain in enumerate(domains) if -theta[i] in domain and theta[i]][:6]
    mirrored = np.tile(theta, (2 ** len(signed) - 1, 1))
    mirrored[:, signed] *= np.array(list(product((1, -1), repeat=len(signed))))[1:]
    whole, part = model.bind(offsets), model.bind(_subsample(offsets))
    curve, own = whole.value(theta), equivalents(model, canonical(model, theta))
    periods = np.array([domain.period or np.inf for domain in domains])

    def is_equivalent(other: Floats) -> bool:
        gaps = np.abs(canonical(model, other) - own)
        distance = (np.minimum(gaps, periods - gaps) / natural_steps(domains, theta)).max(axis=1)
        same = distance.min() > 1e-3 and np.allclose(whole.value(other), curve, 1e-10, 0)
        return bool(same) and _sensitivities(model, offsets, other[None])[0].well_conditioned

    yield from filter(is_equivalent, mirrored)
    if len(starts):
        matches = match_curve(part, part.value(theta), np.vstack([mirrored[:8], starts]), domains)
        yield from filter(is_equivalent, matches)


def _not_unique(
    model: Declaration, offsets: Floats, theta: Floats, other: Floats
) -> Identifiability:
    theta, forms = canonical(model, theta), np.array(equivalents(model, canonical(model, other)))
    differences = ~np.isclose(forms, theta, 1e-6, 1e-9)
    nearest = differences.sum(axis=1).argmin()
    other, differ = forms[nearest], differences[nearest]
    names, spare = _names(model, differ), _candidate_lags(model, offsets)
    first, second = model.bind(spare).value(np.array([theta, other]))
    with np.errstate(all="ignore"):
        gap = np.nan_to_num(np.abs(first - second) / (np.abs(first) + np.abs(second)))
    lags = as_lags(spare[gap >= max(0.2 * gap.max(initial=0.0), 1e-6)][:1])
    advice = f"Add {write_lags(*lags)}" if lags else "No short lag helps; narrow the domains"
    detail = (
        f"On these lags {write_values(names, theta[differ])} gives the same curve as "
        f"{write_values(names, other[differ])}. {advice}."
    )
    twins = by_name(model, theta), by_name(model, other)
    return Identifiability(False, False, detail, names, len(theta), twins, (), lags)

"""The notes on a fit, and the diagnostics that need further passes over the data."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from extremofit._core import (
    EXCEEDANCE,
    ExtremofitError,
    Floats,
    Ints,
    Note,
    Option,
    Work,
    name_some,
    note_of,
)
from extremofit.data import is_tall
from extremofit.estimation.fit import Fit
from extremofit.estimation.hac import Clusters
from extremofit.estimation.problem import FIX, quantiles_option
from extremofit.estimation.resampling import can_bootstrap
from extremofit.estimation.sandwich import bias_gain
from extremofit.estimation.stability import StabilityTest, stability_test
from extremofit.extremogram import EmpiricalExtremogram
from extremofit.families import DEFAULT_FAMILY, FADING_FAMILY, FLEXIBLE_FAMILY
from extremofit.models import check_weights, notes_at

_MOST_VALUES = 50_000_000
_MOST_MAPPED = 2**27  # values; a map takes one threshold, and a test several

# Decorrelation lengths in a record: with 16 the sandwich covers about 85%, with 160 as it should.
_LEAST_SPANS = 50
_LEAST_SPANS_CORRECTED = 20
_LEAST_SPANS_AN_AXIS = 6
_MOST_CORRECTED = 0.25  # a cluster's share of a site's exceedances; then a half has two clusters
_MOST_EMPTY, _MOST_OVERSTATED = 0.1, 0.03  # a share of the lags, and a mean difference in chi
_FROM_COUNTS = {"sandwich", "subsampling"}

_START = Option("start_params", python="start_params")
_BOOTSTRAP = Option("cov_type", "bootstrap")
_EXACT = Option("bias_correction", "exact")
_AUTOFIT = Option("autofit", python="xf.autofit(data)", command="extremofit autofit FILE")


class Diagnostics:
    """The results about a fit that need another pass over the data, each computed at most once.

    `known` holds those of a saved file, by the names of the properties.
    """

    def __init__(self, fit: Fit, **known: Any) -> None:
        self._fit, self._counter = fit, fit.raw.counter
        self._refusals: dict[str, Note] = {}
        self._at_lags: dict[tuple[bytes, float], EmpiricalExtremogram] = {}
        self._at_levels: dict[tuple[float, ...], tuple[EmpiricalExtremogram, ...]] = {}
        vars(self).update({name: value for name, value in known.items() if value is not None})

    @cached_property
    def corrected(self) -> Floats:
        """The estimates, unless a file of version 0.1 holds corrected ones beside them."""
        return self._fit.theta

    @cached_property
    def stability(self) -> StabilityTest:
        """The threshold stability test."""
        return stability_test(self._fit.raw)

    @cached_property
    def cautions(self) -> tuple[Note, ...]:
        """The notes about the fit, as opposed to those about the data."""
        stability = self.if_cheap("stability") if self._fit.process.max_stable else None
        if stability is None and self._counter is not None and not self._counter.overwritten:
            stability = self._refusals.get("stability")
        return tuple(note.sentence() for note in _notes_on(self._fit, stability))

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        """The `cautions`, then the notes about the data."""
        return self.cautions + tuple(Note.of_text(note).sentence() for note in self._fit.raw.notes)

    def if_cheap(self, name: str) -> Any:
        """A diagnostic, if it is known or the data at hand give it quickly; else None."""
        if name in vars(self) or self._is_quick(_MOST_VALUES):
            return None if self.refusal(name) else getattr(self, name)
        return None

    def refusal(self, name: str) -> Note | None:
        """Why the data cannot give a diagnostic, if that is quick to tell."""
        if name not in self._refusals and (self._counter is None or self._is_quick(_MOST_VALUES)):
            try:
                getattr(self, name)
            except ExtremofitError as error:
                self._refusals[name] = note_of(error)
        return self._refusals.get(name)

    def at_lags(self, lags: Ints, quantile: float) -> EmpiricalExtremogram | None:
        """The raw extremogram of a grid at other lags, if the data at hand give it quickly."""
        counter, key = self._counter, (lags.tobytes(), quantile)
        if key not in self._at_lags:
            if counter is None or not self._is_quick(_MOST_MAPPED) or counter.overwritten:
                return None
            if is_tall(counter.field.layout) and lags[:, 0].any():
                return None
            self._at_lags[key] = counter.at_lags(lags).count([quantile], Work(n_jobs=None))
        return self._at_lags[key]

    def at_levels(self, quantiles: tuple[float, ...]) -> tuple[EmpiricalExtremogram, ...]:
        """The raw extremogram at other quantiles, if the data at hand give them quickly."""
        counter = self._counter
        if quantiles not in self._at_levels:
            if counter is None or not self._is_quick(_MOST_VALUES) or counter.overwritten:
                return ()
            self._at_levels[quantiles] = tuple(counter.count_levels(quantiles, Work(n_jobs=None)))
        return self._at_levels[quantiles]

    def _is_quick(self, most_values: int) -> bool:
        """Whether the data are in memory and small. A pass over an archive can take hours."""
        counter = self._counter
        return counter is not None and not counter.lazy and counter.field.values.size <= most_values


def _notes_on(fit: Fit, stability: StabilityTest | Note | None) -> list[Note]:
    """All notes on a fit, the most severe first. `stability` may be why the data allow no test."""
    notes = [*(fit.selection.notes if fit.selection else ()), *warnings_on(fit), _not_ergodic(fit)]
    notes += [_on_stability(fit, stability), narrow_intervals(fit, advise=True)]
    return list(filter(None, [*notes, _few_replicates(fit), *_on_design(fit), *_on_model(fit)]))


def warnings_on(fit: Fit) -> Iterator[Note]:
    """The notes that are issued as warnings when the fit is made."""
    estimate, problem, quantile = fit.estimate, fit.problem, fit.raw.top_quantile
    if estimate.left_start:
        text = (
            "{start} led to a plateau where a parameter has no effect, so the default "
            "search took over; leave them out, or check their units"
        )
        yield Note("start-left", "warning", text, start=_START)
    if not estimate.converged:
        text = (
            "the fit did not converge, so its estimates may not be a minimum; give {start}, or "
            "hold a parameter that runs away with {fix}"
        )
        yield Note("not-converged", "warning", text, start=_START, fix=FIX)
    if estimate.unidentified.any():
        text = (
            "at this estimate the lags cannot identify {names}, so no standard error is given; "
            "hold it with {fix}, or choose a simpler model"
        )
        names = estimate.names(estimate.unidentified)
        yield Note("unidentified", "warning", text, names=names, fix=FIX)
    is_exact = problem.at_level or problem.transform == "exact"
    if fit.raw.choice is not None and not is_exact and quantile and quantile < 0.9:
        text = (
            "the quantile {quantile:g} was chosen for the exact correction, and is too low for any "
            "other; use {exact}, or a quantile of 0.95 or more"
        )
        yield Note("level-too-low", "warning", text, quantile=quantile, exact=_EXACT)
    bias = _noisy_weights(fit) or _short_record(fit)
    yield from filter(None, [bias, fit.uncertainty.caution])


def _noisy_weights(fit: Fit) -> Note | None:
    """A warning if empirical weights have left out the lags that are low by chance."""
    problem, estimate = fit.problem, fit.estimate
    if not problem.has_weights("extremogram", "optimal"):
        return None
    target, fitted = estimate.objective.target[problem.usable], estimate.fitted[problem.usable]
    empty = float(np.mean(target <= 0))
    if empty <= _MOST_EMPTY or fitted.mean() - target.mean() <= _MOST_OVERSTATED:
        return None
    text = (
        "there are too few exceedances for these weights, which drop the {empty:.0%} of lags that "
        "have no joint one, and favour those that are high by chance. So the fit overstates "
        "dependence: its mean is {fitted:.2f}, and that of the data {observed:.2f}. Use {weights}"
    )
    figures = {"empty": empty, "fitted": fitted.mean(), "observed": target.mean()}
    return Note("chance-weights", "warning", text, **figures, weights=Option("weights", "fitted"))


def _short_record(fit: Fit) -> Note | None:
    clusters, layout = fit.estimate.clusters, fit.raw.layout
    if clusters is None or layout is None or not layout.has_time or not clusters.are_few:
        return None
    if fit.uncertainty.automatic and clusters.share <= _MOST_CORRECTED and not _lacks_data(fit):
        return None
    text = (
        "the record is short for local margins: a site has about {exceedances:.0f} exceedances"
        + ", in clusters of about {cluster:.0f}" * (1.5 <= clusters.size < clusters.exceedances)
        + ", and the fitted dependence outlasts them" * (clusters.size >= clusters.exceedances)
        + ", so its own threshold biases the fit, mostly towards weaker dependence. "
    )
    return Note(
        "short-record",
        "warning",
        text + _bias_advice(fit, clusters),
        exceedances=clusters.exceedances,
        cluster=min(clusters.size, clusters.exceedances),
        auto=Option("cov_type", "auto"),
        common=Option("margins", "common"),
        lower=Option("quantile", _lower_quantile(fit, clusters)),
    )


def _lacks_data(fit: Fit) -> bool:
    """Whether a correction is due, and could not be made from the counts alone."""
    counter = fit.raw.counter
    is_gone = counter is None or counter.overwritten
    return is_gone and bias_gain(fit.estimate) is not None


def _bias_advice(fit: Fit, clusters: Clusters) -> str:
    """What has been done about the bias of a short record, and what else these data allow."""
    others = ["a longer record"]
    if _lower_quantile(fit, clusters):
        others.insert(0, "a lower threshold such as {lower}")
    if fit.raw.layout and fit.raw.layout.site_shape and fit.raw.A == fit.raw.B == EXCEEDANCE:
        others.append("{common} if all sites have one distribution")
    text = "The estimates are not corrected for that. Use "
    if fit.is_corrected:
        text = "The estimates are corrected for that, but not fully if dependence dies out slowly. "
        if fit.uncertainty.cov_type in _FROM_COUNTS and not fit.uncertainty.automatic:
            text += "Their errors leave out the correction's noise, which {auto} includes. "
        text += "For less bias use "
    elif _lacks_data(fit):
        others.insert(0, "the data in place of their counts")
    return text + ", or ".join(others)


def _lower_quantile(fit: Fit, clusters: Clusters) -> float | None:
    """A quantile with more exceedances, if the user gave just one, and ties leave room below it."""
    raw, quantile = fit.raw, fit.raw.top_quantile
    if raw.stacked or raw.choice or not (quantile and raw.top_exceedances and raw.n_observed):
        return None
    rate = 1 - quantile
    if raw.top_exceedances / raw.n_observed < 0.9 * rate or not fit.problem.at_level or rate > 0.25:
        return None
    return round(1 - float(f"{min(rate * max(2, clusters.share / 0.2), 0.5):.1g}"), 12)


def _few_replicates(fit: Fit) -> Note | None:
    clusters, layout = fit.estimate.clusters, fit.raw.layout
    if clusters is None or layout is None or layout.has_time or not clusters.are_few:
        return None
    text = "a site has only about {exceedances:.0f} exceedances, so the estimates are imprecise"
    if _lower_quantile(fit, clusters):
        text += ". If the rows are block maxima, {median} uses far more of them"
    figures = {"exceedances": clusters.exceedances}
    return Note("few-exceedances", "caution", text, **figures, median=Option("quantile", 0.5))


def narrow_intervals(fit: Fit, *, advise: bool = False) -> Note | None:
    """A note if the record holds too few independent blocks for errors from the counts.

    With `advise`, it recommends the bootstrap if fields like these data can be drawn.
    """
    if (cov_type := fit.uncertainty.cov_type) not in _FROM_COUNTS:
        return None
    decorrelation, total = fit.estimate.decorrelation, fit.spans.prod()
    is_adjusted = fit.uncertainty.automatic and fit.is_corrected
    least = _LEAST_SPANS_CORRECTED if is_adjusted else _LEAST_SPANS
    is_long = total >= least and fit.spans.min() >= _LEAST_SPANS_AN_AXIS
    if is_long or (decorrelation.max() == 1 and total >= 20):
        return None
    text = (
        "the record is too short for {cov_type} intervals: it spans only {spans} times the "
        "decorrelation length of its extremes ({memory} steps), so they are probably too narrow"
    )
    if advise and can_bootstrap(fit.estimate, fit.theta):
        text += "; use {bootstrap}"
    spans, steps = (" x ".join(f"{x:.0f}" for x in each) for each in (fit.spans, decorrelation))
    figures = {"cov_type": cov_type, "spans": spans, "memory": steps}
    return Note("narrow-intervals", "caution", text, **figures, bootstrap=_BOOTSTRAP)


def _not_ergodic(fit: Fit) -> Note | None:
    if fit.process.family.mixing or not fit.increasing_columns:
        return None
    text = (
        "in the family {name!r} dependence never dies out, so one record or one map is a single "
        "draw of the process, however large: more of it need not bring the estimates closer to the "
        "truth, and intervals may be far too narrow. Fit independent replicates, or use {family}"
    )
    family = Option("family", DEFAULT_FAMILY)
    return Note("not-ergodic", "caution", text, name=fit.process.family.name, family=family)


def _on_stability(fit: Fit, test: StabilityTest | Note | None) -> Note | None:
    if fit.selection or not fit.process.max_stable or test is None:  # autofit says so itself
        return None
    doubt = "the data cannot tell whether dependence weakens as the threshold rises, as "
    risk = ". If it does, this max-stable fit overstates joint risk at higher thresholds"
    if isinstance(test, Note):
        text = f"{doubt}they allow no stability test at this threshold{risk}"
        return Note("stability-unknown", "caution", text)
    if test.verdict == "cannot tell":
        text = f"{doubt}a fall in chi of up to {{upper:.2f}} could have gone unseen{risk}"
        return Note("stability-unknown", "caution", text, upper=test.fall_upper)
    return _weakening(fit, test) if test.verdict == "weakening" else None


def _weakening(fit: Fit, test: StabilityTest) -> Note:
    text = (
        "dependence keeps weakening as the threshold rises (stability test, p = {pvalue:.2g}), so "
        "this max-stable fit will overstate joint risk at higher thresholds"
    )
    ways, options = ["{autofit}"], {"autofit": _AUTOFIT, "exact": _EXACT}
    if fit.process.formula.is_variogram:
        is_plain = fit.raw.A == fit.raw.B == EXCEEDANCE
        options["family"] = Option("family", FLEXIBLE_FAMILY if is_plain else FADING_FAMILY)
        options["quantiles"] = quantiles_option(_distinct_quantiles(fit, test))
        exact = "" if fit.problem.at_level else " and {exact}"
        ways.append("{family}" + " with {quantiles}" * is_plain + exact)
    text += f". Use {', or '.join(ways)}"
    if fit.spans.prod() < 5:
        text += ". A record so short beside its decorrelation time can mimic that, though"
    return Note("weakening", "caution", text, pvalue=test.pvalue, **options)


def _distinct_quantiles(fit: Fit, test: StabilityTest) -> list[float]:
    """Quantiles from the fit's own up, which the test has found to be distinct and countable."""
    quantiles = [fit.raw.quantiles[-1]]
    for quantile in test.table.index:
        if 1 - quantile < 0.7 * (1 - quantiles[-1]):
            quantiles.append(1 - float(f"{1 - quantile:.2g}"))
    return quantiles


def _on_design(fit: Fit) -> Iterator[Note]:
    """The notes about bounds, lags, sets and the threshold."""
    raw, estimate = fit.raw, fit.estimate
    for j in np.flatnonzero(fit.at_theta.on_bound):
        text = (
            "{name} = {value:.4g} is on the bound of its domain {domain}, where its own interval "
            "and tests are only a guide; the others' still apply"
        )
        name = fit.process.param_names[j]
        domain = fit.process.domains[name]
        yield Note("on-bound", "caution", text, name=name, value=fit.theta[j], domain=domain)
    if (unused := ~estimate.used).any():
        text = (
            "{count} of {total} lags have no pairs, weight or length, and count neither in the fit "
            "nor in its degrees of freedom: offsets {lags}"
        )
        lags = [f"({', '.join(f'{v:.6g}' for v in row)})" for row in raw.offsets[unused]]
        counts = {"count": len(lags), "total": len(unused)}
        yield Note("unused-lags", "remark", text, **counts, lags=name_some(lags, 4))
    if raw.margins == "common" and not raw.A == raw.B == EXCEEDANCE:
        text = (
            "with common margins the sets A and B apply to the values as they are, which the "
            "model takes to be unit Fréchet; if they are not, use {local} or {transform}"
        )
        local = Option("margins", "local")
        transform = Option("margins", python="fit_margins", command="values on that scale")
        yield Note("sets-on-values", "caution", text, local=local, transform=transform)
    if raw.level is None:
        text = "the table gives no threshold, so its values were matched to the model's limit"
        yield Note("no-level", "remark", text)


def _on_model(fit: Fit) -> Iterator[Note]:
    """What the checks of the formula, and of a function for the weights, find at the estimate."""
    formula, offsets = fit.process.formula, fit.problem.rows[fit.estimate.used]
    yield from notes_at(formula, offsets, fit.process.split(fit.theta)[0], fit.increasing_columns)
    if callable(fit.problem.weights):
        finding = check_weights(fit.problem.call_weights, fit.process.domains, fit.theta)
        if not finding.holds:
            name = Option("weights", python="weights")
            yield Note("weights", "caution", "{name}: {detail}", name=name, detail=finding.detail)

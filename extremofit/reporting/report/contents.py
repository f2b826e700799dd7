"""The contents of the report: advection and dependence ranges, model selection, and figures."""

import base64
import io
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError, Floats
from extremofit.data import Unit, compass_bearing, rounded, speed_unit
from extremofit.estimation import Fit, Selection, extremogram_cov
from extremofit.reporting.description import Description, Overlay
from extremofit.reporting.plots import (
    draw_by_distance,
    draw_by_level,
    draw_by_time_lag,
    draw_fit_stability,
    draw_fitted_variogram,
    draw_held_out,
    draw_map,
    draw_maps,
    draw_resamples,
    draw_residuals,
    lags_to_map,
    shows_levels,
)
from extremofit.reporting.plots.pairs import draw_pairs, draw_station_residuals
from extremofit.reporting.wording import compass, level_name, percent
from extremofit.risk import Places, reach

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PROBABILITIES = (0.5, 0.2)
_DIGITS = 2  # the intervals rarely support more
# The drift is tested along its own estimated direction, which makes 1% about 4% in the plane.
_DRIFT_ALPHA = 0.01
_CLEAR_ASYMMETRY = 4.0  # standard errors; high, since the largest of many differences is taken
_LEAST_ASYMMETRY = 0.05

_STAGES = {
    "stations": (
        "The stations' heights and station effects were tried in turn, under the family {family}. "
        "Each is kept only if it predicts clearly better."
    ),
    "structure": "The variogram was chosen first. Candidates of the family "
    "{family} were scored at all thresholds, and the simplest that is as good as the best, within "
    "the noise, was taken.",
    "family": "The family says how dependence changes with the threshold. Candidates were "
    "scored at the highest thresholds, which they had not been fitted to.",
}

_HALF = (4.7, 3.5)  # inches
_MOST_HISTOGRAMS = 12


class Answer(NamedTuple):
    """A question, its answer in a few words, and lines of detail; a heading ends with a colon."""

    question: str
    headline: str
    details: list[str]
    bearing: float | None = None


def answers(description: Description) -> tuple[list[Answer], str]:
    """The answers that this fit's axes allow, and a sentence on how to read them."""
    overlay, fit = Overlay.of_fit(description), description.fit
    found = (
        [_advection(overlay, description.shows_speed)]
        if overlay.spans_space and overlay.spans_time
        else []
    )
    quantile, probabilities = _quantile_and_probabilities(overlay)
    try:
        tables = {
            probability: reach(fit, probability, quantile, None, 0.05)
            for probability in probabilities
        }
    except ExtremofitError as error:
        return found, f"The dependence range is not given: {error}."
    for kind, question in (
        ("distance", "How far do extremes extend?"),
        ("duration", "How long do they last?"),
    ):
        if overlay.spans_space if kind == "distance" else overlay.spans_time:
            found.append(_range_answer(overlay, kind, question, tables))
    given = "a very rare extreme"
    if quantile is not None:
        side = "lowest" if overlay.emp.tail == "lower" else "highest"
        given = f"one of the {side} {percent(1 - quantile)} of values"
    intervals = " Brackets hold 95% intervals." if fit.uncertainty.cov_type else ""
    return found, (
        f"Given {given} at one place and time, the figures say where the fitted probability of "
        "another (the extremogram, chi) has fallen to "
        f"{' and to '.join(map(percent, probabilities))}.{intervals}"
    )


def _quantile_and_probabilities(overlay: Overlay) -> tuple[float | None, tuple[float, ...]]:
    """Where to state ranges. At a low level even independent values coincide, so the limit."""
    quantile = overlay.quantile and (
        overlay.emp.top_quantile or overlay.quantile
    )  # whatever the ties
    if quantile is None or quantile >= 0.895:
        return quantile, _PROBABILITIES
    if overlay.fit.process.max_stable:
        return None, _PROBABILITIES
    return quantile, tuple(
        round(1 - quantile * (1 - probability), 2) for probability in _PROBABILITIES
    )


def _advection(overlay: Overlay, shows_speed: bool) -> Answer:
    question, fit = "Which way do extremes move?", overlay.fit
    if fit.process.velocity(fit.theta) is None and _was_tried(fit, "drift"):
        detail = "A model with advection did not predict clearly better."
        return Answer(question, "No clear movement", [detail])
    if fit.process.velocity(fit.theta) is None:
        return Answer(question, "This model has no advection", [_asymmetry(overlay)])
    unit = speed_unit(overlay.emp.layout)
    speed = float(np.linalg.norm(overlay.drift))
    if not speed or _drift_limits(fit, overlay.drift, _DRIFT_ALPHA)[0, 0] <= 0:
        detail = "The fitted advection velocity cannot be told from zero."
        return Answer(question, "No clear movement", [detail])
    limits = _drift_limits(fit, overlay.drift, 0.05)
    way, bearing, details = f"{'higher' if overlay.drift[0] > 0 else 'lower'} coordinates", None, []
    if len(overlay.drift) > 1:
        bearing = compass_bearing(overlay.emp.layout, overlay.drift)
        span = np.round(bearing + np.degrees(np.arctan2(limits[1], speed))) % 360
        way, limits_text = f"the {compass(bearing)}", _between(span[0], span[1], digits=3)
        details = [f"Bearing {round(bearing) % 360}\N{DEGREE SIGN}{limits_text}"]
    if fit.uncertainty.cov_type is None:
        details.append("The fit has no standard errors, so this may be noise.")
    if not shows_speed:
        details.append("The time steps are too long to show how fast storms move.")
        return Answer(question, f"They come later towards {way}", details, bearing)
    details.insert(0, f"Speed {unit.of(speed, _DIGITS)}{_between(*limits[0] * unit.factor)}")
    return Answer(question, f"Towards {way} at {unit.of(speed, _DIGITS)}", details, bearing)


def _was_tried(fit: Fit, feature: str) -> bool:
    """Whether `autofit` compared models with and without a feature."""
    if fit.selection is None or "structure" not in fit.selection.stages:
        return False
    return feature in fit.selection.asked.get("options", {}).get("features", [feature])


def _drift_limits(fit: Fit, drift: Floats, alpha: float) -> Floats:
    """The limits (2, 2) of the velocity along the fitted direction, and to the right of it."""
    ahead = drift / np.linalg.norm(drift)
    right = np.zeros_like(ahead)
    if len(ahead) > 1:
        right[:2] = ahead[1], -ahead[0]

    def parts(theta: Floats) -> Floats:
        velocity = fit.process.velocity(theta)
        return np.full(2, np.nan) if velocity is None else np.array([ahead, right]) @ velocity

    table = fit.with_interval(parts, pd.RangeIndex(2), (-math.inf, math.inf), alpha)
    return np.asarray(table[["lower", "upper"]])


def _asymmetry(overlay: Overlay) -> str:
    """Whether the data favour one side at the shortest time lag, as they do under a drift."""
    advice = "A shifted variogram would estimate it."
    u = overlay.u[overlay.u > 0].min(initial=np.inf)
    places = {
        tuple(overlay.h[i]): i for i in np.flatnonzero(overlay.at(u) & (overlay.distance > 0))
    }
    pairs = [
        (i, places[tuple(-overlay.h[i])]) for i in places.values() if tuple(-overlay.h[i]) in places
    ]
    if not pairs or overlay.emp.lags is None or overlay.h.shape[1] != 2:
        return advice
    ahead, behind = max(pairs, key=lambda pair: np.subtract(*overlay.emp.values[list(pair)]))
    both = overlay.emp.select([ahead, behind])
    try:
        variance = np.array([1, -1]) @ extremogram_cov(both).to_numpy() @ [1, -1]
    except ExtremofitError:
        return advice
    if np.subtract(*both.values) < max(
        _LEAST_ASYMMETRY, _CLEAR_ASYMMETRY * np.sqrt(max(variance, 0))
    ):
        return advice
    bearing = compass_bearing(overlay.emp.layout, overlay.h[ahead])
    apart = overlay.space.of(overlay.distance[ahead])
    return (
        f"But the data show some: {overlay.time.of(u)} after an extreme, another is likelier "
        f"{apart} to the {compass(bearing)} ({both.values[0]:.0%}) "
        f"than to the {compass(bearing + 180)} ({both.values[1]:.0%}). {advice}"
    )


def _range_answer(
    overlay: Overlay, kind: str, question: str, tables: dict[float, pd.DataFrame]
) -> Answer:
    """A line for each direction, with each probability; the headline is the first of the first."""
    unit = overlay.space if kind == "distance" else overlay.time
    lags = np.abs(overlay.distance if kind == "distance" else overlay.u)
    span = float(lags[lags > 0].min()), float(lags.max())
    table = pd.concat(tables).swaplevel()
    assert overlay.description is not None
    names = overlay.description.directions(table.index.unique(0), kind)
    directions = {words: table.loc[name] for name, words in names.items()}
    offset = 1.0 if kind == "distance" else Places.of(overlay.emp).duration_unit()[1]
    details, sizes = [], []
    for name, rows in directions.items():
        details += [_direction_name(name, kind, rows)] * (len(directions) > 1)
        for probability, row in rows.iterrows():
            figures = row[["estimate", "lower", "upper"]] * offset
            details.append(_range_line(probability, figures.to_numpy(float), unit, span))
            sizes.append(figures["estimate"])
    if math.isinf(sizes[0]):
        return Answer(question, "Without limit, in this model", details)
    size = f"Under {unit.of(span[0])}" if sizes[0] < span[0] else unit.of(sizes[0], _DIGITS)
    return Answer(question, f"{size} for a probability of {percent(next(iter(tables)))}", details)


def _range_line(probability: float, figures: Floats, unit: Unit, span: tuple[float, float]) -> str:
    """A dependence range with its limits. Outside the `span` of the lags it is extrapolated."""
    size = float(figures[0])
    if math.isinf(size):
        return f"never down to {percent(probability)}"
    if size < span[0]:
        return f"below {percent(probability)} within {unit.of(span[0])}"
    limits = _between(*figures[1:] * unit.factor) + ", extrapolated" * (size > span[1])
    return f"{percent(probability)} at {unit.of(size, _DIGITS)}{limits}"


def _direction_name(where: str, kind: str, rows: pd.DataFrame) -> str:
    bearing = rows["bearing"].iloc[0]
    if kind == "distance" and math.isfinite(bearing):
        where += f", {compass(bearing + 180)} to {compass(bearing)}"
    return f"{where[:1].upper()}{where[1:]}:" if where else "On the map:"


def _between(lower: float, upper: float, digits: int = _DIGITS) -> str:
    return (
        ""
        if math.isnan(lower + upper)
        else f" ({rounded(lower, digits)} to {rounded(upper, digits)})"
    )


Cell: TypeAlias = str | tuple[str, str]  # a second text stands beneath the first


class PageTable(NamedTuple):
    """Rows of text under a sentence. Without a header, each row is a label and its text."""

    lead: str
    header: list[str]
    rows: Sequence[Sequence[Cell]]
    marked: int | None = None  # the row of the choice
    style: str = ""


def choice_tables(selection: Selection | None) -> list[PageTable]:
    """None if nothing was chosen, or the data were too few to compare anything."""
    if selection is None or not selection.held_out:
        return []
    return [_errors(selection), *(_candidates(selection, stage) for stage in selection.stages)]


def _errors(selection: Selection) -> PageTable:
    lead = (
        "The chosen model was fitted without one block of the record, and predicted the "
        "extremogram there, for each block in turn. The error is that of single pairs. "
        "A bias below zero understates joint risk. The noise is the observed values' own error, "
        "over groups of similar lags."
    )
    rows = [
        [
            f"{level_name(row.quantile)}%",
            _figure(row.observed),
            _figure(row.error),
            _figure(row.bias, "+"),
            _figure(row.noise),
            "fitted" if row.fitted else "not fitted",
        ]
        for row in selection.held_out
    ]
    return PageTable(
        lead,
        ["Quantile", "Observed", "Error (rms)", "Bias", "Noise", "In this test"],
        rows,
        style="worded",
    )


def _candidates(selection: Selection, stage: str) -> PageTable:
    candidates = [row for row in selection.candidates if row.stage == stage]
    candidates.sort(key=lambda row: (math.isnan(row.cv_error), row.cv_error))
    rows = [
        [
            row.family if stage == "family" else row.model,
            str(row.n_params),
            _figure(row.cv_error, digits=4),
            f"{_figure(row.excess, digits=4)} \N{PLUS-MINUS SIGN} {row.excess_se:.4f}"
            if row.excess > 0
            else "",
            row.outcome,
        ]
        for row in candidates
    ]
    header = ["Family" if stage == "family" else "Model", "Parameters", "Error at single lags"]
    marked = next((i for i, row in enumerate(candidates) if row.outcome == "best choice"), None)
    lead = _STAGES[stage].format(family=candidates[0].family)
    return PageTable(lead, [*header, "Above the best", "Outcome"], rows, marked, "worded")


def _figure(value: float, sign: str = "", digits: int = 3) -> str:
    return "" if math.isnan(value) else f"{value:{sign}z.{digits}f}"


class Picture(NamedTuple):
    """A figure for the page. A wide one takes a whole row."""

    title: str
    caption: str
    svg: bytes
    wide: bool

    @property
    def address(self) -> str:
        """The picture as a URL that holds it."""
        return "data:image/svg+xml;base64," + base64.b64encode(self.svg).decode()


class _PictureSpec(NamedTuple):
    title: str
    caption: str
    draw: Callable[[Any], object]  # on a figure if wide, else on axes
    wide: bool = False


def pictures(description: Description) -> list[Picture]:
    """Draw what this fit can show, whatever the user's matplotlib style, and without pyplot."""
    return [picture(*spec) for spec in _picture_specs(description)]


def picture(title: str, caption: str, draw: Callable[[Any], object], wide: bool = False) -> Picture:
    """Draw on a figure if `wide`, else on axes."""
    import matplotlib.style
    from matplotlib.figure import Figure

    # A fixed salt and no date make the same fit give the same bytes.
    with matplotlib.style.context(["default", {"svg.hashsalt": "extremofit"}]):
        figure, out = Figure(figsize=_HALF, layout="constrained"), io.BytesIO()
        draw(figure if wide else figure.add_subplot())
        figure.savefig(out, format="svg", dpi=200, metadata={"Date": None, "Creator": None})
    return Picture(title, caption, out.getvalue(), wide)


def _picture_specs(description: Description) -> Iterator[_PictureSpec]:
    overlay, fit = Overlay.of_fit(description), description.fit
    model = fit.process.formula
    in_space = overlay.spans_space and model.has_typical_pairs
    if model.covariates:
        caption = "Each point is a pair of stations, with its own covariates."
        yield _PictureSpec("Pair by pair", caption, partial(draw_pairs, fit))
        caption = "Below zero, a station goes with the others less than the model says."
        yield _PictureSpec("Stations", caption, partial(draw_station_residuals, fit))
    elif overlay.spans_plane:
        yield _maps(overlay)
    if in_space:
        caption = "The probability of an extreme at a distance from another."
        caption += " Curves are for typical stations at one height." * bool(model.covariates)
        longest = fit.process.formula.longest_direction(fit.process.split(fit.theta)[0])
        if overlay.lower and longest is not None:
            caption += " Distances in other directions are stretched to match that of the axis."
        yield _PictureSpec("Decay with distance", caption, partial(draw_by_distance, overlay))
    if overlay.spans_time:
        caption = "The probability of an extreme some time after another."
        yield _PictureSpec("Decay with time", caption, partial(draw_by_time_lag, overlay))
    if shows_levels(fit):
        yield _levels(description)
    if description.held_out:
        caption = (
            "The model's errors on held-out blocks of the record. Where the "
            "broken line is below zero, it understates joint risk."
        )
        yield _PictureSpec(
            "Errors on held-out blocks", caption, partial(draw_held_out, description)
        )
    if not fit.selection and description.stability is not None:
        caption = (
            "A falling line means that rarer events cluster less. The thresholds share their "
            "events, so a fall can be clear even inside the band."
        )
        yield _PictureSpec(
            "Stability over thresholds", caption, partial(draw_fit_stability, description)
        )
    caption = "Data less model at each lag. Above zero, the model understates the dependence."
    yield _PictureSpec("Residuals", caption, partial(draw_residuals, overlay))
    for against, spanned in (("distance", in_space), ("time", overlay.spans_time)):
        if spanned:
            caption = f"The model's formula at the estimates, against {against}."
            draw = partial(draw_fitted_variogram, overlay, against=against)
            yield _PictureSpec("Fitted formula", caption, draw)
    if fit.uncertainty.errors is not None:
        caption = f"The spread of the estimates. Errors: {fit.uncertainty.description}."
        yield _PictureSpec("Resampled estimates", caption, partial(_histograms, fit), wide=True)


def _levels(description: Description) -> _PictureSpec:
    fit = description.fit
    caption = (
        "How the probability changes as the extremes get rarer, and how the model extrapolates."
    )
    caption += " Open points had no part in the fit." * bool(description.rarer_levels)
    if fit.selection and fit.selection.rivals:
        caption += " Broken lines are other families, which the data do not rule out."
    caption += " Bands hold only if the family is right." * bool(fit.uncertainty.cov_type)
    return _PictureSpec(
        "Towards higher thresholds", caption, partial(draw_by_level, fit.raw, description)
    )


def _maps(overlay: Overlay) -> _PictureSpec:
    shown, times = lags_to_map(overlay, None, 4)
    caption = (
        "The probability of an extreme around one at the cross. Cells or dots are the data, and "
        "white contours the model."
    )
    if overlay.drift.any() and overlay.emp.n_space > 1:
        caption += " The arrow is the fitted advection."
    if shown is not overlay:
        caption += " The map shows more pairs than the fit used."
    if len(times) == 1:
        return _PictureSpec("Map of lags", caption, partial(draw_map, shown, u=times[0]))
    draw = partial(draw_maps, shown, times=times, values="empirical")
    return _PictureSpec("Maps of lags", caption, draw, wide=True)


def _histograms(fit: Fit, figure: "Figure") -> None:
    names = fit.process.param_names[:_MOST_HISTOGRAMS]
    rows = -(-len(names) // 4)
    figure.set_size_inches(2 * _HALF[0], 2.6 * rows)
    for i, name in enumerate(names):
        ax = draw_resamples(fit, figure.add_subplot(rows, -(-len(names) // rows), i + 1), name)
        if i:
            ax.set_title("", loc="left")
            ax.set_ylabel("")
            ax.legend([], frameon=False)

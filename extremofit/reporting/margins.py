"""The summary of fitted margins."""

from dataclasses import replace

import numpy as np
import pandas as pd

from extremofit._core import ExtremofitError
from extremofit.data import describe, rounded, time_unit
from extremofit.margins import Margins, describe_fit, heading, site_tail
from extremofit.reporting.summary import Summary

_MOST_ROWS = 60
_PERIOD, _CHECKED = 100, 10  # years


def duration_text(margins: Margins, steps: int) -> str:
    """A duration in the unit that suits it."""
    if margins.layout.step_seconds and (margins.per_year or 2) > 1.5:
        in_steps = replace(margins.layout, time_unit="step")
        return time_unit(in_steps, steps).of(steps)
    if margins.method == "gev":
        return "block maxima"
    return f"{steps:,} steps" if steps > 1 else "single values"


def site_name(label: object) -> str:
    """A station's name, or a cell's coordinates."""
    return ", ".join(f"{part:.7g}" for part in label) if isinstance(label, tuple) else str(label)


def misfit(check: pd.DataFrame) -> pd.Series:
    """How unlikely each site's count of events, or its record, is under the fit; 0 is the worst."""
    return np.minimum(check.p_value, -2 * np.expm1(-check.years / check.record_period))


def summarise_margins(margins: Margins, alpha: float) -> Summary:
    """The method, and one row a site for the first duration."""
    _, variable, _ = describe_fit(margins)
    name = (variable.name or "values") + f" ({variable.units})" * bool(variable.units)
    facts = [
        ("Data", f"{name}: {describe(margins.layout)}"),
        ("Margins", f"{heading(margins)}; {margins.tail} tail"),
    ]
    table, notes = margins.params, list(margins.notes)
    if margins.method != "ranks":
        facts += method_facts(margins, alpha)
        try:
            table, more = _checked_sites(margins, alpha)
            facts += more
        except ExtremofitError as error:  # a record without years still has parameters
            notes.append(f"There are no return levels: {error}.")  # type: ignore[arg-type]
    if len(table) > _MOST_ROWS:
        facts.append(("Table", f"the first {_MOST_ROWS} of {len(table):,} sites"))
    rows = [
        [site_name(label), *(cell if isinstance(cell, str) else _figure(cell) for cell in cells)]
        for label, *cells in table.head(_MOST_ROWS).itertuples()
    ]
    return Summary("Margins", facts, ["", *table.columns], rows, notes)


def _figure(value: float) -> str:
    if not np.isfinite(value):
        return "-" if np.isnan(value) else "inf"
    return f"{value:,}" if isinstance(value, int) else rounded(value)


def method_facts(margins: Margins, alpha: float) -> list[tuple[str, str]]:
    """The threshold, the estimator, the shape and the trend."""
    settings, variable, trend = describe_fit(margins)
    facts = []
    if settings.quantile:
        facts.append(("Threshold", f"each site's quantile {settings.quantile:g}"))
    elif margins.method == "gpd":
        rate = np.nanmedian(site_tail(margins, 1).rate)
        rows, unit = (margins.per_year, "year") if margins.per_year else (1, "row")
        often = f"{rounded(rate * rows, 2)} a {unit}"
        facts.append(("Threshold", f"exceeded by each site's highest peaks, {often}"))
    if margins.method == "gpd" and settings.run_length and not settings.takes_rows:
        facts.append(("Declustering", f"run length {duration_text(margins, settings.run_length)}"))
    how = "maximum likelihood"
    if settings.regional:
        prior = "a rainfall" if variable.is_rain and variable.sign > 0 else "a weak"
        how = f"regional pooling of shape and dispersion, with {prior} prior for the shape"
    facts.append(("Estimation", how))
    shapes = []
    for steps in margins.durations.values():
        low, middle, high = np.nanquantile(site_tail(margins, steps).params[2, 0], [0, 0.5, 1])
        spread = f" ({low:.2f} to {high:.2f})" * bool(high > low)
        shapes.append(f"{middle:.2f}{spread} for {duration_text(margins, steps)}")
    facts.append(("Shape", "; ".join(shapes)))
    if trend is None:
        return [*facts, ("Trend", "none")]
    change = margins.change(alpha=alpha)
    first, last = trend.covariate[[0, -1]]
    size = "{:.3g} [{:.3g}, {:.3g}]".format(*change.iloc[0])
    text = f"a {change.attrs['kind']} of {size} from {trend.name} {first:g} to {last:g}"
    return [*facts, ("Trend", text)]


def _checked_sites(margins: Margins, alpha: float) -> tuple[pd.DataFrame, list[tuple[str, str]]]:
    label, steps = next(iter(margins.durations.items()))
    check, tail = margins.check(_CHECKED), site_tail(margins, steps)
    levels = margins.return_level(_PERIOD, duration=label, alpha=alpha).squeeze(
        ["duration", "return_period"]
    )
    dims = [dim for dim in margins.layout.dims if dim in levels.dims]
    level, lower, upper = (
        levels[name].transpose(*dims).to_numpy().ravel() for name in ("estimate", "lower", "upper")
    )
    location, _, shape = tail.params[:, 0, : len(check)]
    columns = {
        "years": check.years,
        "location" if tail.is_gev else "threshold": tail.variable.to_data(location),
        "shape": [f"{value:.2f}".replace("nan", "-") for value in shape],
        f"{_PERIOD}-year": level,
        f"[{alpha / 2:g}": lower,
        f"{1 - alpha / 2:g}]": upper,
        "record": check.record,
        "passed": check.passed,
        "due": [f"{due:.1f}" for due in check.due],
    }
    table, is_fit = pd.DataFrame(columns, check.index), check.level.notna()
    doubtful = misfit(check)[is_fit] < 0.05 / is_fit.sum()
    text = (
        f"the {_CHECKED}-year levels were passed {check.passed[is_fit].sum():,} times, where "
        f"{check.due[is_fit].sum():,.1f} are expected"
    )
    if doubtful.any():
        text += f"; * marks a count or a record that the fit makes unlikely ({doubtful.sum():,})"
        table[""] = doubtful.reindex(table.index, fill_value=False).map({True: "*", False: ""})
    about = f"for {duration_text(margins, steps)}; passed and due count the events beyond "
    about += f"the {_CHECKED}-year level"
    if len(table) > _MOST_ROWS:
        table, about = table.iloc[np.argsort(misfit(check).to_numpy())], f"{about}; worst fit first"
    return table, [("Check", text), ("Sites", about)]

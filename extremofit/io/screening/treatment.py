"""Leave out a record's certain faults, refuse its doubtful ones, and say what was found."""

from collections.abc import Iterable
from dataclasses import replace
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from extremofit._core import ExtremofitError, Option, name_some
from extremofit.data import Fault, Field, blanked, is_lazy, options_of, row_labels, site_label
from extremofit.io import notes
from extremofit.io.dates import DAY
from extremofit.io.options import ReadingOptions
from extremofit.io.screening import rules
from extremofit.io.screening.survey import Survey, survey, survey_grid
from extremofit.io.values import is_code

_LEAST_STEPS = 300  # in which one storm or flood cannot pass for a change of unit
_OFTEN = 0.02  # of the steps; to leave out so many dry ones raises a return level by about 0.5%
_MUCH = 0.15  # of a gauge's rain in totals of several days; every weekend gives about 0.23
_MEASURED = Option("missing", "none")
_OPTIONS = ("screen", "suspect", "absent", "missing", "decimal", "transform")
_SCREENED: WeakKeyDictionary[Field, Field] = WeakKeyDictionary()
_ADVICE = {
    "code": "is far from the measurements or too frequent among them, and looks like a code for "
    "missing; pass missing={figure:.8g} if it is one, or missing='none' if it was measured",
    "outlier": "lies far beyond the tail of all other values; correct it, or pass suspect='drop' "
    "to leave it out or suspect='keep' if it was measured",
    "stuck": "is the site's highest value, so the gauge either failed or was beyond its range; "
    "pass suspect='drop' to leave the run out, or suspect='keep' if it was a flood",
    "unit": "looks like a change of unit, so the record is not homogeneous; convert those values, "
    "or pass suspect='drop' to leave them out or suspect='keep' if they are right",
    "step": "shows that the time step changes; if they are totals, sum the whole record to the "
    "longer step or pass suspect='drop' to leave them out, else pass suspect='keep'",
    "accumulated": "looks like a gauge that nobody reads at weekends; pass suspect='drop' to "
    "leave out the day after each gap, or suspect='keep' if those are single days",
    "only wet": "looks like a record of the wet steps alone; pass absent='dry' if the absent "
    "steps were dry (for single tips also a step, as in sum_to='10min'), dry='-' if a dash marks "
    "the dry ones, replicates=True if the rows are independent peaks, or absent='missing' if the "
    "absent steps are unknown",
}
_NOTES = {
    "left out": "Left out as no measurement: {faults}. "
    "Pass {declare}{confirm}{undo} to keep such values.",
    "unpaired": "Left out of pairs and areal means, but not of the margins: {faults}. If the dates "
    "are right, pass {undo}.",
    "kept": "Doubtful, and kept: {faults}. Correct the record, or pass {remedy}.",
}


def screened(field: Field) -> Field:
    """Return a field ready for analysis. Lazy values are screened here, once for each field.

    An analysis calls this when it has checked its options, and before it reads any value.
    """
    if not field.unscreened:
        return field
    if field not in _SCREENED:
        asked = {name: own for name, own in options_of(field).items() if name in _OPTIONS}
        with notes.collected():
            done = _screen(replace(field, unscreened=False), ReadingOptions(**asked))
            _SCREENED[field] = replace(done, notes=notes.publish(field.notes))
    return _SCREENED[field]


def screen(field: Field, options: ReadingOptions) -> Field:
    """Return the field with its findings and without its faults; a lazy one is only marked."""
    if options.screen == "none":
        return field
    return replace(field, unscreened=True) if is_lazy(field.values) else _screen(field, options)


def _screen(field: Field, options: ReadingOptions) -> Field:
    found, earlier = survey(field), len(field.findings)
    if not options.trusts_numbers and not options.transform:
        codes = rules.codes(found.ends, field.units)
        field = _without(
            field, dict.fromkeys(rules.codes_among_maxima(found), False) | codes, options
        )
    if options.screen != "codes":
        if any(one.treatment != "kept" for one in field.findings[earlier:]):
            found = survey(field)
        field = _without_stretches(field, found, options)
    return field


def without_codes(field: Field, options: ReadingOptions) -> Field:
    """Screen for codes alone, as is needed before values are transformed."""
    if options.screen == "none" or options.trusts_numbers:
        return field
    return _without(field, rules.codes(survey_grid(field)[0], field.units), options)


def _without(field: Field, codes: dict[float, bool], options: ReadingOptions) -> Field:
    findings = []
    for code, is_certain in codes.items():
        hit = field.values == code
        by_row, by_site = _computed(hit.sum(tuple(range(hit.ndim - 1))), hit.any(axis=-1))
        rows, sites = row_labels(field)[by_row > 0], np.flatnonzero(by_site)
        site = site_label(field, int(sites[0])) if len(sites) == 1 else ""
        one = Fault("code", site, rows[0], rows[-1], int(by_row.sum()), float(code), "left out")
        if options.suspect is None and _is_trace(code, field.values, hit):
            raise ExtremofitError(
                f"{one}: this is scattered among the dry steps; pass dry={code:.8g} if it stands "
                f"for a trace of rain or for none, or missing={code:.8g} if the values are unknown"
            )
        findings.append(one if is_certain else _settled([one], options)[0])
        if findings[-1].treatment == "left out":
            field = replace(field, values=np.where(hit, np.nan, field.values))
    return _noted(field, findings, _MEASURED)


def _is_trace(code: float, values: Any, hit: Any) -> bool:
    """Whether an unusual code is often next to a zero. An outage has only two ends."""
    if is_code(np.array([code]))[0] or values.shape[-1] < _LEAST_STEPS:
        return False
    is_zero = values == 0
    beside = (hit[..., 1:] & is_zero[..., :-1]) | (hit[..., :-1] & is_zero[..., 1:])
    return bool(beside.mean() > _OFTEN)


def _without_stretches(field: Field, found: Survey, options: ReadingOptions) -> Field:
    layout, labels = field.layout, row_labels(field)
    is_grid = layout.kind == "grid" and bool(layout.site_shape)
    at_fault = np.zeros(found.observed.shape, np.bool_)

    def named(fault: str, stretches: Iterable[rules.Stretch], how: Any = "left out") -> list[Fault]:
        findings = []
        for site, first, last, size, figure in stretches:
            blocks = np.searchsorted(found.edges, [first, last], side="right") - 1
            where = slice(None) if site is None else site, slice(blocks[0], blocks[1] + 1)
            if not at_fault[where].all():  # or another fault explains it
                at_fault[where] |= how == "left out"
                name = layout.names[site] if layout.names and site is not None else ""
                size = int(size) * (field.values.size // layout.n_rows if is_grid else 1)
                findings.append(
                    Fault(fault, name, labels[first], labels[last], size, float(figure), how)
                )
        return findings

    findings = []
    if layout.step_seconds and not (is_grid or options.absent or options.transform):
        wet = named("only wet", rules.only_wet(found), "kept")
        findings += wet if options.suspect == "keep" else _settled(wet, ReadingOptions())
    if layout.step_seconds:
        findings += _settled(named("step", rules.coarser_steps(found)), options)
    if not is_grid:
        runs = list(rules.stuck(found))
        findings += _settled(named("stuck", filter(partial(rules.is_capped, found), runs)), options)
        findings += named("stuck", [*runs, *rules.stuck_at_zero(found)])
    alone = layout.record == "replicate" or (found.is_monthly and len(found.edges) > 36)
    is_long = not layout.has_time or found.is_monthly or layout.n_rows >= _LEAST_STEPS
    sound = found._replace(mean=np.where(at_fault, np.nan, found.mean))
    changes = list(rules.changes_of_unit(sound, alone=alone)) if is_long else []
    failures = [change for change in changes if rules.is_undercatch(found, change)]
    findings += named("undercatch", failures)
    shifted = {change.site for change in changes}
    changes += [whole for whole in rules.other_units(found) if whole.site not in shifted]
    findings += _settled(named("unit", changes), options)
    findings += named("misdated", rules.misdated(found), "unpaired")
    field = blanked(field, [one for one in findings if one.treatment == "left out"])
    if not is_grid and layout.step_seconds == DAY:
        sound = found._replace(after_gaps=found.after_gaps * ~at_fault[..., None])
        totals = named("accumulated", rules.accumulated(sound), "kept")
        # A hurricane also makes gaps, so a few such totals stay, which errs on the safe side.
        if options.suspect or any(one.figure > _MUCH for one in totals):
            totals = _settled([one._replace(treatment="left out") for one in totals], options)
            field = _without_days_after_gaps(field, totals)
        findings += totals
    if not options.trusts_numbers:
        field = _without_outliers(field, found, at_fault, options)
    return _noted(field, findings, Option("screen", "codes"))


def _without_days_after_gaps(field: Field, findings: list[Fault]) -> Field:
    if not (sites := [one.site for one in findings if one.treatment == "left out"]):
        return field
    values, names = field.values, field.layout.names
    after = np.isnan(np.roll(values, 1, axis=-1)) | (np.diff(field.steps, prepend=-2) > 1)
    after &= np.isin(names, sites)[:, None] if names else True
    return replace(field, values=np.where(after, np.nan, values))


def _without_outliers(field: Field, found: Survey, ignored: Any, options: ReadingOptions) -> Field:
    """A value is certainly wrong only if it is alone. A storm shows at other sites or steps too."""
    blocks, limits, certainty = rules.outliers(found, ignored)
    if not len(blocks):
        return field
    beyond = abs(field.values) > (limits[:, None] if len(limits) > 1 else limits[0])
    rows = np.concatenate([np.arange(*found.edges[block : block + 2]) for block in blocks])
    counts = np.asarray(beyond[..., rows].sum(tuple(range(beyond.ndim - 1))))
    rows, counts = rows[counts > 0], counts[counts > 0]
    crowded = (counts > 1) | np.isin(rows + 1, rows) | np.isin(rows - 1, rows)
    findings, dropped = [], np.zeros(field.layout.n_rows, np.bool_)
    for row, count, is_crowded in zip(rows, counts, crowded, strict=True):
        values = np.ravel(np.asarray(field.values[..., row]))
        site, label = int(np.nanargmax(abs(values) / limits)), row_labels(field)[row]
        value, name = float(values[site]), site_label(field, site)
        one = Fault("outlier", name, label, label, int(count), value, "left out")
        if is_crowded and (certainty < 1 or abs(value) < 8 * limits[site % len(limits)]):
            continue
        findings.append(one if certainty >= 1 and not is_crowded else _settled([one], options)[0])
        dropped[row] = findings[-1].treatment == "left out"
    if dropped.any():
        field = replace(field, values=np.where(beyond & dropped, np.nan, field.values))
    return _noted(field, findings, _MEASURED)


def _settled(findings: list[Fault], options: ReadingOptions) -> list[Fault]:
    """Findings that could be read in two ways, treated as the user has said."""
    if findings and options.suspect is None:
        first = findings[0]
        listed = name_some([str(one) for one in findings], 3)
        raise ExtremofitError(f"{listed}: this {_ADVICE[first.fault].format(figure=first.figure)}")
    return [
        one._replace(treatment="kept") if options.suspect == "keep" else one for one in findings
    ]


def _noted(field: Field, findings: list[Fault], undo: Option) -> Field:
    """Add findings to a field, with one warning for each fault and treatment."""
    for fault, treatment in dict.fromkeys((one.fault, one.treatment) for one in findings):
        alike = [str(f) for f in findings if (f.fault, f.treatment) == (fault, treatment)]
        first = next(one for one in findings if one.fault == fault)
        declare = Option("missing", float(f"{first.figure:.8g}")) if fault == "code" else ""
        words = {"undo": undo, "declare": declare, "confirm": declare and " to confirm it, or "}
        words["remedy"] = (
            Option("absent", "dry") if fault == "only wet" else Option("suspect", "drop")
        )
        code = f"screened-{fault.replace(' ', '-')}"
        notes.warn(code, _NOTES[treatment], faults=name_some(alike), count=len(alike), **words)
    return replace(field, findings=(*field.findings, *findings))


def _computed(*arrays: Any) -> Any:
    if isinstance(arrays[0], np.ndarray):
        return arrays
    import dask

    return dask.compute(*arrays)

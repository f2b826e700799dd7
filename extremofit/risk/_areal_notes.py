"""What to know before an areal level is used."""

from collections.abc import Iterator

import pandas as pd

from extremofit._core import Note, Option
from extremofit.estimation import Fit
from extremofit.risk._area_record import GPD, AreaRecord

_FAR_BELOW = 0.2  # the share of an event that may lie far below the levels fitted
_FAR_BEYOND = 4  # times the length of the record
_COARSE = 0.1  # by which share fewer sites may overstate the mean dependence
_NOISY = 0.5  # the simulation's error, as a share of the others
_WELL_SHOWN, _OFF = 20, 0.15  # exceedances that tell a level, and by what share it may be missed


def level_notes(fit: Fit, record: AreaRecord, table: pd.DataFrame, coarse: float) -> Iterator[Note]:
    """The findings on a table, whose column `expected` is how often the record should exceed."""
    if fit.process.max_stable and (share := table.far_below.max()) > _FAR_BELOW:
        yield Note(
            "below-the-fit",
            "warning",
            "a max-stable fit describes only the tail, and in these events up to {share:.0%} of "
            "the area and the duration lies far below the levels fitted; compare with the observed "
            "levels, and try {autofit}",
            share=share,
            autofit=Option("autofit", python="xf.autofit", command="'extremofit autofit'"),
        )
    yield from _beyond(record, table.beyond.max())
    yield from _against_the_record(table)
    yield from _of_the_errors(table)
    if coarse > _COARSE:
        yield Note(
            "area-coarse",
            "warning",
            "a long duration leaves room for few sites, which overstate the area's dependence by "
            "{share:.0%}, and so its level; fit data with longer steps",
            share=coarse,
        )
    yield from _of_the_data(record)


def _beyond(record: AreaRecord, times: float) -> Iterator[Note]:
    if record.method == "ranks" and times > 1:
        yield Note(
            "ranks-end",
            "warning",
            "ranks never pass a site's highest value, so levels beyond the record are too mild; "
            "use {gpd}",
            gpd=GPD,
        )
    elif times > _FAR_BEYOND:
        yield Note(
            "beyond-the-record",
            "warning",
            "the rarest level comes once in {times:,.0f} records of this length; it rests on the "
            "form of the tail and of the family, whose error no interval holds",
            times=times,
        )


def _against_the_record(table: pd.DataFrame) -> Iterator[Note]:
    outside = (table.observed < table.lower) | (table.observed > table.upper)
    off = (table.estimate / table.observed - 1)[outside & (table.expected >= _WELL_SHOWN)]
    off = off[table.observed != 0]
    if off.abs().max() > _OFF:
        yield Note(
            "record-disagrees",
            "warning",
            "a level that the record shows well is missed by {share:+.0%}, so trust the others no "
            "more; another model or family may do better",
            share=off.iloc[off.abs().argmax()],
        )


def _of_the_errors(table: pd.DataFrame) -> Iterator[Note]:
    if table.margins_se.isna().any():
        yield Note(
            "no-interval",
            "warning",
            "the levels have no intervals, since the margins' error needs each site's record",
        )
    elif table.dependence_se.isna().any():
        yield Note(
            "no-interval", "caution", "the levels have no intervals, as the fit has no errors"
        )
    others = (table.margins_se**2 + table.dependence_se**2) ** 0.5
    if (table.simulation_se > _NOISY * others).any():
        yield Note(
            "simulation-noise",
            "caution",
            "the simulation's own error is not small beside the others; the intervals include it",
        )


def _of_the_data(record: AreaRecord) -> Iterator[Note]:
    if record.field.layout.record == "replicate" and len(record.area) > 1:
        yield Note(
            "mean-of-rows",
            "caution",
            "a level is that of the mean of one row; if rows are maxima, the sites had them at "
            "different times, and the mean at any one time is lower",
        )
    tables = record.margined.tables
    if record.sign < 0 or tables[..., tables.shape[-1] // 4].min() < 0:
        yield Note(
            "factor-of-amounts",
            "remark",
            "the reduction factor is a ratio, which suits high amounts that count from 0; here "
            "compare the estimate with the point level instead",
        )

"""Counts by stretch of the record, as if each stretch were a record of its own."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from extremofit._core import Ints, Work
from extremofit.data import Field
from extremofit.extremogram._counts import Counts
from extremofit.extremogram._rule import Seasons
from extremofit.extremogram.empirical import Counter


def count_stretches(
    counter: Counter, stretches: Ints, quantiles: Sequence[float], work: Work
) -> Counts:
    """One block for each line of rising rows. It has its own thresholds, and no pair leaves it."""
    field, plan, rule = counter.field, counter.plan, counter.rule
    rows, length = stretches.ravel(), stretches.shape[1]
    layout = replace(field.layout, n_rows=len(rows), increasing=(field.values.ndim - 1,))
    longest = round(np.abs(plan.lags.offsets[:, -1]).max() / layout.time_spacing) * layout.has_time
    jumps = np.diff(field.steps[rows], prepend=field.steps[rows[0]])
    jumps[length::length] = longest + 1
    field = Field(field.values[..., rows], layout, np.cumsum(jumps))
    edges = np.arange(0, len(rows) + 1, length)
    plan = replace(plan, layout=layout, steps=field.steps, edges=(edges,))
    labels = np.arange(len(rows)) // length
    if rule.seasons is not None:
        labels = labels * len(rule.seasons.names) + rule.seasons.labels[rows]
    present, labels = np.unique(labels, return_inverse=True)
    rule = replace(rule, seasons=Seasons(labels, tuple(map(str, present))))
    return Counter(field, plan, rule).count(quantiles, work).counts_for("stretches")

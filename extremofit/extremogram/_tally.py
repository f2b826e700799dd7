"""One pass over the values: from thresholds and lags to counts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

from numpy.typing import NDArray

from extremofit._core import Ints, Work
from extremofit.data import is_lazy
from extremofit.extremogram._counts import Counts
from extremofit.extremogram._passes import Box, relative, slabs, sweep
from extremofit.extremogram._rule import Rule
from extremofit.extremogram._thresholds import Cuts
from extremofit.extremogram._tiles import Plan, Tile


def tally(values: Any, plan: Plan, rule: Rule, cuts: Sequence[Cuts], work: Work) -> list[Counts]:
    """The counts at each level."""
    if is_lazy(values):
        cores = slabs(values, all_sites=plan.lags.links is not None)
        boxes, blocks = [plan.with_halo(c) for c in cores], [plan.blocks_of(c) for c in cores]
        counters = [partial(_count_slab, plan, core) for core in cores]
    else:
        boxes, blocks = [tile.read for tile in plan.tiles], [tile.blocks for tile in plan.tiles]
        counters = [partial(_count_tile, plan, tile) for tile in plan.tiles]
    totals = [plan.empty_sums() for _ in cuts]

    def task(i: int) -> Any:
        return partial(counters[i], [level.crop(boxes[i]) for level in cuts])

    sweep(values, boxes, task, lambda i, parts: _add(totals, blocks[i], parts), work, "counting")
    return [_as_counts(sums, plan, rule) for sums in totals]


def check_tiles(values: Any, plan: Plan) -> None:
    """Refuse lags that need too large a tile, before any value is read."""
    if not is_lazy(values):
        _ = plan.tiles  # which the plan keeps for the count
        return
    regions = slabs(values, all_sites=plan.lags.links is not None)
    for region in regions[:: max(len(regions) // 2, 1)]:
        cores = plan.cores(region)
        for core in cores[:: max(len(cores) // 2, 1)]:
            plan.tile(core)


def _count_tile(plan: Plan, tile: Tile, cuts: list[Cuts], values: NDArray[Any]) -> list[Ints]:
    return [plan.count(tile, level.classify(values), plain=level.plain) for level in cuts]


def _count_slab(plan: Plan, core: Box, cuts: list[Cuts], values: NDArray[Any]) -> list[Ints]:
    read, blocks = plan.with_halo(core), plan.blocks_of(core)
    totals = [plan.empty_sums(blocks) for _ in cuts]
    for tile in map(plan.tile, plan.cores(core)):
        inner = relative(tile.read, read)
        parts = _count_tile(plan, tile, [level.crop(inner) for level in cuts], values[inner])
        _add(totals, relative(tile.blocks, blocks), parts)
    return totals


def _add(totals: list[Ints], blocks: Box, parts: list[Ints]) -> None:
    for sums, part in zip(totals, parts, strict=True):
        sums[(slice(None), *blocks)] += part


def _as_counts(sums: Ints, plan: Plan, rule: Rule) -> Counts:
    joint, pairs, first, second = (sums[..., k].copy() for k in range(4))
    if rule.normalize == "domain":
        hits, trials = first[-2:-1].copy(), pairs[-2:-1]
    elif rule.A == rule.B:
        hits, trials = first[:-2] + second[:-2], 2 * pairs[:-2]
    else:
        hits, trials = first[:-2], pairs[:-2]
    above, observed = first[-1, ...].copy(), pairs[-1, ...]
    return Counts(joint[:-2], pairs[:-2], hits, trials, above, observed, plan.edges)

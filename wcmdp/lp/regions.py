"""Critical regions: most steps need no solver.

The horizon LP depends on the distribution x only through its right-hand side, which is linear in
x. So the solution of one optimal basis is a linear map `G x`, and it is optimal wherever it is not
negative. For each basis met, the store keeps the rows of G that can go negative (the *checks*), the
rows of the first period, and the row of the value.
"""

from typing import NamedTuple

import numpy as np

from wcmdp.common import Floats, Ints
from wcmdp.jit import inline_kernel, kernel, summing_kernel

TOLERANCE = 1e-11  # on a check, for an x that sums to 1
MOST_BYTES = 64 << 20
MOST_REGIONS = 20_000
_MOST_HOPS = 24

# Columns of `Regions.spans`. Rows run: the value, the checks, then the first period.
_VALUE, _PLAN, _END, _LAST_FAILED, _HITS, _SEEN = range(6)
# Entries of `Regions.tally`
COUNT, ROWS, LOOKUPS, _SCANNED = range(4)


class Regions(NamedTuple):
    """The store. Its arrays have spare room at the end, beyond `tally[COUNT]` regions."""

    rows: Floats  # (rows, S)
    link: Ints  # (rows,): for a check, the region to try when it fails; for a plan row, its pair
    spans: Ints  # (regions, 6)
    sole: Ints  # (regions, S): the pair that takes all of a state, or -1; such pairs need no row
    order: Ints  # (regions,): the likeliest first
    path: Ints  # scratch: the checks that failed in this look-up
    tally: Ints


def empty_regions(n_states: int) -> Regions:
    def ints(*shape: int) -> Ints:
        return np.zeros(shape, dtype=np.int64)

    rows = np.zeros((0, n_states))
    return Regions(rows, ints(0), ints(0, 6), ints(0, n_states), ints(0), ints(_MOST_HOPS), ints(4))


def is_full(regions: Regions) -> bool:
    count, rows = regions.tally[[COUNT, ROWS]]
    return count >= MOST_REGIONS or 8 * (count + rows) * regions.rows.shape[1] >= MOST_BYTES // 2


def with_region(
    regions: Regions, value: Floats, checks: Floats, plan: Floats, pairs: Ints, sole: Ints
) -> Regions:
    """Add a region, whose `plan` rows belong to `pairs`. The store may move, as it grows."""
    index, first = regions.tally[[COUNT, ROWS]]
    middle = first + 1 + len(checks)
    end = middle + len(plan)
    regions = regions._replace(
        **{name: _at_least(getattr(regions, name), end) for name in ("rows", "link")},
        **{
            name: _at_least(getattr(regions, name), index + 1)
            for name in ("spans", "sole", "order")
        },
    )
    regions.rows[first:end] = np.vstack([value, checks, plan])
    regions.link[first:middle], regions.link[middle:end] = -1, pairs
    regions.spans[index] = first, middle, end, first + 1, 0, 0
    regions.sole[index], regions.order[index] = sole, index
    regions.tally[[COUNT, ROWS]] = index + 1, end
    return regions


def _at_least(array: np.ndarray, length: int) -> np.ndarray:
    if len(array) >= length:
        return array
    grown = np.empty((2 * length, *array.shape[1:]), dtype=array.dtype)
    grown[: len(array)] = array
    return grown


@summing_kernel
def _dot(rows: Floats, row: int, x: Floats) -> float:
    total = 0.0
    for s in range(len(x)):
        total += rows[np.uint64(row), np.uint64(s)] * x[np.uint64(s)]
    return total


@inline_kernel
def _worst_check(regions: Regions, region: int, x: Floats, least: float) -> int:
    """The check that x fails by most, or -1."""
    worst = -1
    for row in range(regions.spans[region, _VALUE] + 1, regions.spans[region, _PLAN]):
        slack = _dot(regions.rows, row, x)
        worst = row if slack < least else worst
        least = min(least, slack)
    return worst


@inline_kernel
def _contains(regions: Regions, region: int, x: Floats, least: float) -> bool:
    """Like `_worst_check`, but quick to say no: the check that failed last time goes first."""
    spans = regions.spans
    last = spans[region, _LAST_FAILED]
    if last < spans[region, _PLAN] and _dot(regions.rows, last, x) < least:
        return False
    for row in range(spans[region, _VALUE] + 1, spans[region, _PLAN]):
        if _dot(regions.rows, row, x) < least:
            spans[region, _LAST_FAILED] = row
            return False
    return True


@kernel
def locate(regions: Regions, x: Floats, mass: float) -> int:
    """The region of `x`, which sums to `mass`, or -1.

    From the likeliest region, it follows the failed check to the region that was right the last
    time that check failed. Where that trail ends, it scans the regions in order.
    """
    spans, order, tally = regions.spans, regions.order, regions.tally
    tally[LOOKUPS] += 1
    if tally[COUNT] == 0:
        return -1
    least, region, hops = -TOLERANCE * mass, order[0], 0
    while hops < _MOST_HOPS and region >= 0 and spans[region, _SEEN] != tally[LOOKUPS]:
        spans[region, _SEEN] = tally[LOOKUPS]
        failed = _worst_check(regions, region, x, least)
        if failed < 0:
            spans[region, _HITS] += 1
            return region
        regions.path[hops], region, hops = failed, regions.link[failed], hops + 1
    for place in range(tally[COUNT]):
        region = order[place]
        if spans[region, _SEEN] != tally[LOOKUPS] and _contains(regions, region, x, least):
            tally[_SCANNED] += place
            spans[region, _HITS] += 1
            regions.link[regions.path[hops - 1]] = region
            while place and spans[order[place - 1], _HITS] < spans[region, _HITS]:
                order[place], order[place - 1], place = order[place - 1], region, place - 1
            return region
    return -1


@kernel
def first_period(regions: Regions, region: int, x: Floats, plan: Floats) -> None:
    """Write the optimal first period at `x` into `plan`, one entry a pair."""
    plan[:] = 0.0
    for s in range(len(x)):
        if regions.sole[region, s] >= 0:
            plan[regions.sole[region, s]] = x[s]
    for row in range(regions.spans[region, _PLAN], regions.spans[region, _END]):
        plan[regions.link[row]] = max(_dot(regions.rows, row, x), 0.0)


def value_at(regions: Regions, region: int, x: Floats) -> float:
    return float(regions.rows[regions.spans[region, _VALUE]] @ x)

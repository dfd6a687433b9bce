"""What each arm does alone when the limits are replaced by prices: rewards `r − prices·usage`."""

from typing import NamedTuple

import numpy as np

from wcmdp.common import Floats, Ints
from wcmdp.errors import SolverError
from wcmdp.jit import allocating_kernel, inline_kernel
from wcmdp.lp.chain import MOST_DENSE_STATES, Arms, Chain, arms_of, evaluate, room_for
from wcmdp.model.arrays import Arrays

_MOST_ITERATIONS = 10_000


class Response(NamedTuple):
    """An optimal stationary policy for each type, and its `Chain` results, one entry a state."""

    pairs: Ints
    gain: Floats
    values: Floats
    occupancy: Floats

    @classmethod
    def starting_from(cls, pairs: Ints) -> "Response":
        return cls(pairs.copy(), *np.zeros((3, len(pairs))))


def best_response(arrays: Arrays, prices: Floats, start: Floats) -> Response:
    """Solve the single-arm optimality equation of every type."""
    response = Response.starting_from(arrays.idle)
    improve(arrays, prices, start, response, range(len(arrays.types)))
    return response


def improve(
    arrays: Arrays, prices: Floats, start: Floats, response: Response, types: range
) -> None:
    """Make `response` optimal for `types`, starting from the policy that it holds."""
    arms = arms_of(arrays)
    if not _policy_iteration(arms, prices.copy(), start.copy(), response, types.start, types.stop):
        raise SolverError(
            "policy iteration for one arm did not converge; an arm that mixes slowly or has "
            f"several recurrent classes may have at most {MOST_DENSE_STATES:,} states"
        )


def values_by_period(arrays: Arrays, prices: Floats, terminal: Floats) -> Floats:
    """(periods + 1, S): backward induction, at one row of `prices` a period."""
    values = [terminal]
    for row in prices[::-1]:
        worth = arrays.rewards - arrays.usage @ row + arrays.transitions @ values[-1]
        values.append(np.maximum.reduceat(worth, arrays.first_pair[:-1]))
    return np.array(values[::-1])


@inline_kernel
def _priced(arms: Arms, pair: int, weight: float, prices: Floats) -> float:
    reward = weight * arms.rewards[pair]
    for m in range(len(prices)):
        reward -= prices[m] * arms.usage[pair, m]
    return reward


@inline_kernel
def _expected(arms: Arms, pair: int, values: Floats, offset: int) -> float:
    # Unsigned indices spare Numba's check for negative ones, which doubles the speed.
    total = 0.0
    for entry in range(np.uint32(arms.row_start[pair]), np.uint32(arms.row_start[pair + 1])):
        total += arms.probability[entry] * values[np.uint32(arms.successor[entry] - offset)]
    return total


@allocating_kernel
def _policy_iteration(
    arms: Arms, prices: Floats, start: Floats, response: Response, first: int, stop: int
) -> bool:
    """Howard's policy iteration, in the form that allows several recurrent classes."""
    largest = np.diff(arms.first_state[first : stop + 1]).max()
    room, rewards = room_for(largest), np.empty(largest)
    for i in range(first, stop):
        own = slice(arms.first_state[i], arms.first_state[i + 1])
        pairs = response.pairs[own]
        results = response.gain[own], response.values[own], response.occupancy[own]
        chain = Chain(arms.first_state[i], pairs, rewards[: len(pairs)], start[own], *results)
        for _ in range(_MOST_ITERATIONS):
            for s in range(len(pairs)):
                rewards[s] = _priced(arms, pairs[s], 1.0, prices)
            if not evaluate(arms, chain, room):
                return False
            if not _switch(arms, prices, chain):
                break
        else:
            return False
    return True


@allocating_kernel
def _switch(arms: Arms, prices: Floats, chain: Chain) -> bool:
    """Move each state to a clearly better pair: by gain first, then by value."""
    size = 1e-300
    for s in range(len(chain.pairs)):
        size = max(size, abs(chain.rewards[s]))
    gain_noise = 1e-12 * size
    value_noise = gain_noise + 1e-12 * max(chain.values.max(), -chain.values.min())
    several_gains = chain.gain.max() - chain.gain.min() > gain_noise
    switched = False
    for s in range(len(chain.pairs)):
        best_gain, best_value = chain.gain[s], chain.gain[s] + chain.values[s]
        current = chain.pairs[s]
        for pair in range(arms.first_pair[chain.offset + s], arms.first_pair[chain.offset + s + 1]):
            gain = _expected(arms, pair, chain.gain, chain.offset) if several_gains else best_gain
            if pair == current or gain < best_gain - gain_noise:
                continue
            value = _priced(arms, pair, 1.0, prices)
            value += arms.discount * _expected(arms, pair, chain.values, chain.offset)
            if gain > best_gain + gain_noise or value > best_value + value_noise:
                best_gain, best_value, chain.pairs[s], switched = gain, value, pair, True
    return switched


@allocating_kernel
def follow_prices(
    arms: Arms,
    prices: Floats,
    terminal: Floats,
    x: Floats,
    types: tuple[int, int],
    usage: Floats,
    share: float,
    plan: Floats,
) -> float:
    """Let each of a range of types plan alone from `x`, at one row of `prices` a period.

    Returns their total reward, and adds to `usage` (periods, M) what they use. Adds `share` of
    their occupancy to `plan`, which has a row for each of the first periods, or no row.
    """
    periods = len(prices)
    largest = np.diff(arms.first_state[types[0] : types[1] + 1]).max()
    now, later = np.empty(largest), np.empty(largest)
    choice = np.empty((periods, largest), dtype=np.int64)
    weights = arms.discount ** np.arange(periods + 1.0)
    scratch = now, later, choice, weights
    reward = 0.0
    for i in range(types[0], types[1]):
        offset, n = arms.first_state[i], arms.first_state[i + 1] - arms.first_state[i]
        _induct(arms, prices, terminal, offset, n, scratch)
        reward += _push(arms, terminal, x, offset, n, scratch, usage, share, plan)
    return reward


@inline_kernel
def _induct(
    arms: Arms, prices: Floats, terminal: Floats, offset: int, n: int, scratch: tuple
) -> None:
    now, later, choice, weights = scratch
    for s in range(n):
        later[s] = weights[-1] * terminal[offset + s]
    for t in range(len(prices) - 1, -1, -1):
        weight, row = weights[t], prices[t]
        for s in range(n):
            best, chosen = -np.inf, 0
            first, stop = arms.first_pair[offset + s], arms.first_pair[offset + s + 1]
            for pair in range(np.uint64(first), np.uint64(stop)):
                value = _priced(arms, pair, weight, row) + _expected(arms, pair, later, offset)
                chosen = int(pair) if value > best else chosen
                best = max(best, value)
            now[s], choice[t, s] = best, chosen
        now, later = later, now


@inline_kernel
def _push(
    arms: Arms,
    terminal: Floats,
    x: Floats,
    offset: int,
    n: int,
    scratch: tuple,
    usage: Floats,
    share: float,
    plan: Floats,
) -> float:
    now, later, choice, weights = scratch
    for s in range(n):
        now[s] = x[offset + s]
    reward = 0.0
    for t in range(len(usage)):
        later[:n] = 0.0
        for s in range(n):
            mass, pair = now[s], choice[t, s]
            if mass == 0:
                continue
            reward += weights[t] * mass * arms.rewards[pair]
            for m in range(usage.shape[1]):
                usage[t, m] += mass * arms.usage[pair, m]
            if t < len(plan):
                plan[t, pair] += share * mass
            for e in range(np.uint32(arms.row_start[pair]), np.uint32(arms.row_start[pair + 1])):
                later[np.uint32(arms.successor[e] - offset)] += mass * arms.probability[e]
        now, later = later, now
    for s in range(n):
        reward += weights[-1] * now[s] * terminal[offset + s]
    return reward

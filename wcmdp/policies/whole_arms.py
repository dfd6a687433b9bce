"""Choose the plan's first period among whole arms, by value.

Whole arms n are worth `Q(n) = r·n + βW(Φ(n))`, with W the value of the plan's later periods. A
knapsack on `r + βP·h` proposes allocations near the plan. That is a tangent to Q, which flatters
those far away, so a proposal replaces the rounded plan only if Q itself is higher.
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import sparse

from wcmdp.core.types import Bools, Floats, Ints, read_only
from wcmdp.errors import InfeasibleError
from wcmdp.lp.programs.problem import Plan, point_of
from wcmdp.lp.programs.units import solver_units
from wcmdp.lp.solvers.knapsack import Knapsack, pack
from wcmdp.model.limits import Limits
from wcmdp.policies.controller import Setting
from wcmdp.policies.planning import Planning, planned_arms
from wcmdp.policies.remembering import Notebooks, RememberingController
from wcmdp.rounding.rounder import preferences

MOST_ARMS = 2000  # with more, a better first period gains too little to repay its time
MOST_TYPES = 500  # likewise, as each value then takes a decomposed solve
_REACHES = (3, 0)  # the arms by which a pair may stray past the plan's floor and ceiling
_MOST_STATES = 12  # in one knapsack; with more, its pivots run out before it finds the best
_MOST_PAIRS = 200
_MOST_PIVOTS = 2000
_NEGLIGIBLE = 3e-4  # of a typical reward, per arm


class WholeArmController(RememberingController):
    """`planning_for` takes the arms of each type, which only the counts tell."""

    def __init__(
        self,
        setting: Setting,
        notebooks: Notebooks,
        most_carry: Floats,
        planning_for: Callable[[Ints], Planning],
    ) -> None:
        super().__init__(setting, notebooks, most_carry)
        self._planning_for = planning_for
        self._search: Search | None = None

    def choose(self, counts: Ints) -> Ints:
        per_type = self.setting.arrays.by_type(counts)
        if self._search is None or (self._search.per_type != per_type).any():
            self._search = Search(self.setting, self._planning_for(per_type), per_type)
        return self._search.best(counts, self.carry)


class Search:
    def __init__(self, setting: Setting, planning: Planning, per_type: Ints) -> None:
        self.per_type, self._setting, self._planning = per_type, setting, planning
        self._planner, self._rounder = planning.planner_in(setting), planning.rounder(setting)
        self._unit, self._problem = solver_units(setting.arrays).reward, self._planner.problem
        worth = planning.worth(setting)
        if self._problem.periods == 1:
            worth = self._problem.objective().flat[self._problem.columns]
        self._tangent = preferences(setting.arrays, worth)[0]
        self._carried_usage = setting.arrays.usage[:, setting.arrays.carried]
        self._last: Plan | None = None  # whose prices suit the periods after its first

    def best(self, counts: Ints, carry: Floats) -> Ints:
        """`carry` is per arm."""
        target = planned_arms(self._plan, self._setting, self._rounder, counts, carry)
        rounded = self._rounder.round(counts, target, 0.5)
        if np.abs(target - rounded).max() < 1e-6:
            return rounded
        worth, free = self._tangent, self._free_states(counts, target)
        if leftover := self._problem.leftover:
            worth = worth - self._carried_usage @ leftover.prices(carry) / self._unit
        tried, to_beat = rounded, None
        for reach in _REACHES:
            proposal = self._proposal(worth, counts, target, rounded, free, reach)
            if proposal is None or np.array_equal(proposal, tried):
                break
            to_beat = self.value(rounded, carry) + 1e-7 * self._unit if to_beat is None else to_beat
            if self.value(proposal, carry) > to_beat:
                return proposal
            tried = proposal
        return rounded

    def value(self, taken: Ints, carry: Floats) -> float:
        """Q, per arm."""
        setting, problem, joint = self._setting, self._problem, self._problem.arrays.signal
        arrays, y = setting.arrays, taken / setting.n_arms
        kept = carry + setting.account.allowance / setting.n_arms - y @ self._carried_usage
        if problem.periods == 1:
            ending = problem.leftover.value(kept) * arrays.discount if problem.leftover else 0.0
            return float(problem.objective().flat[problem.columns] @ y + ending)
        point, later = point_of(self._arrivals @ y, kept * arrays.growth), 0.0
        chances = joint.matrix[problem.signal or 0] if joint else np.ones(1)
        try:
            for z in np.flatnonzero(chances).tolist():
                later += (
                    chances[z]
                    * self._planning.planner(setting.period, z, rest=True)
                    .plan(point, self._last)
                    .value
                )
        except InfeasibleError:
            return -np.inf
        return float(arrays.rewards @ y + arrays.discount * later)

    def _plan(self, x: Floats) -> Plan:
        self._last = None
        self._last = self._planner.plan(x)
        return self._last

    @cached_property
    def _arrivals(self) -> sparse.csr_array:
        return self._setting.arrays.transitions.T.tocsr()

    def _proposal(
        self, worth: Floats, counts: Ints, target: Floats, taken: Ints, free: Bools, reach: int
    ) -> Ints | None:
        """Whole arms within `reach` of the plan that the tangent prefers to `taken`."""
        arrays, (usage, low, high) = self._setting.arrays, self._rounder.ledger.limits
        pairs = np.flatnonzero(free[arrays.pair_state])
        states, own, near = arrays.pair_state[pairs], taken[pairs], target[pairs]
        fixed = (taken * ~free[arrays.pair_state]) @ usage
        knapsack = Knapsack(
            group=free.cumsum()[states] - 1,
            arms=counts[free],
            limits=Limits(read_only(usage[pairs]), low - fixed, high - fixed),
            least=np.maximum(np.floor(near + 1e-6) - reach, 0),
            most=np.minimum(np.ceil(near - 1e-6) + reach, counts[states]),
        )
        worth, tolerance = worth[pairs], _NEGLIGIBLE * self._setting.n_arms
        found = pack(knapsack, worth, _MOST_PIVOTS, float(worth @ own), tolerance).taken
        if found is None:
            return None
        proposal = taken.copy()
        proposal[pairs] = found
        return proposal

    def _free_states(self, counts: Ints, target: Floats) -> Bools:
        """Those whose arms a knapsack may move: the split ones first, then those nearest a tie."""
        arrays, free = self._setting.arrays, counts > 0
        if arrays.n_states > _MOST_STATES or arrays.n_pairs > _MOST_PAIRS:
            split = arrays.by_state(np.abs(target - target.round())) > 1e-6
            order = np.lexsort((self._margins, ~split, ~free))
            free[order[np.diff(arrays.first_pair)[order].cumsum() > _MOST_PAIRS]] = False
            free[order[_MOST_STATES:]] = False
        return free

    @cached_property
    def _margins(self) -> Floats:
        """(S,): by how much each state's best action leads its second, at the prices."""
        lookahead = self._planning.lookahead
        indices = lookahead.optimum.indices(lookahead.arrays, self._setting.period)
        own = indices[self._problem.live[0, lookahead.arrays.pair_state]]
        table = np.sort(self._setting.arrays.to_table(own, -np.inf))
        return table[:, -1] - table[:, max(table.shape[1] - 2, 0)]

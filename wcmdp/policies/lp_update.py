"""LP-update: model predictive control on the fractions of arms (Gast and Narasimha, 2025).

`W_τ(x)` is the most reward over τ periods from x, with the budgets met in each, plus a terminal
value. Solve for it, round the first period, act, and repeat.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from wcmdp.common import Floats, Ints, finite_number, show
from wcmdp.errors import InfeasibleError, ModelError
from wcmdp.jit import inline
from wcmdp.lp.lookahead import Lookahead
from wcmdp.lp.optimum import optimum_of
from wcmdp.lp.planners import Planner, planner_for
from wcmdp.lp.problem import Plan
from wcmdp.lp.regions import Regions, read_plan
from wcmdp.model.base import WeaklyCoupledMDP, arrays_of
from wcmdp.model.population import distribution
from wcmdp.model.sampling import uniform
from wcmdp.policies.base import Policy, checked_period
from wcmdp.policies.controller import DECIDED, UNDECIDED, Controller, Setting, Step
from wcmdp.rounding.bandit import deciding_draws
from wcmdp.rounding.general import DONE, round_target
from wcmdp.rounding.ledger import Ledger
from wcmdp.rounding.programs import most_valuable
from wcmdp.rounding.rounder import Rounder, Rounding, checked_allocation, preferences, round_plan

_MOST_KEPT_VARIABLES = 300_000  # over the planners of all periods of a finite horizon


class LPUpdate(Policy):
    """Plan a few periods ahead with an LP, act on the first, and plan again.

    Parameters
    ----------
    horizon
        The number of periods τ. By default 10 or, under `FiniteHorizon`, up to 30.
    terminal
        The value of the states after them: `"bias"`, `"zero"`, or one number a state.
    solver
        As for `relax`.
    rounding
        A function to use in place of `round_plan`, with the same arguments.
    tolerance
        The relative gap at which the decomposed solver stops.
    initial
        Where the arms start, as for `relax`. It matters only for the bias of a total.

    Examples
    --------
    >>> import wcmdp
    >>> policy = LPUpdate(wcmdp.instances.load("fleet3"))
    >>> policy.act(["broken", "good", "good", "good"], seed=0)
    ['overhaul', 'run', 'run', 'run']
    """

    def __init__(
        self,
        model: WeaklyCoupledMDP,
        horizon: int | None = None,
        terminal: Any = "bias",
        *,
        solver: Any = None,
        rounding: Rounding | None = None,
        tolerance: float = 1e-5,
        initial: Any = None,
    ) -> None:
        super().__init__(model)
        arrays = arrays_of(model)
        if rounding is not None and not callable(rounding):
            raise ModelError(f"rounding must be a function like round_plan, got {show(rounding)}")
        self._solver, self._rounding = solver, rounding
        self._tolerance = finite_number("tolerance", tolerance, least=1e-10)
        optimum = optimum_of(arrays, distribution(arrays, initial, "initial"))
        self._lookahead = Lookahead.checked(arrays, horizon, terminal, optimum)
        self._planners: dict[int, Planner] = {}
        self._preferred: dict[int, tuple[Floats, Ints]] = {}
        self._planner(0)

    @property
    def horizon(self) -> int:
        """The number of periods that it plans."""
        return self._lookahead.horizon

    @property
    def terminal(self) -> Any:
        """The value of the states after the horizon, as given."""
        return self._lookahead.terminal

    def plan(self, x: Any, *, period: int | None = None) -> Floats:
        """Return the (S, A) fractions of arms for the first period, from the distribution `x`.

        If `x` has a row for each type, so has the result.
        """
        table = self._lookahead.arrays.to_table(self._solve(x, period).first)
        return table.reshape(*np.shape(x), -1) if np.ndim(x) == 2 else table

    def value(self, x: Any, *, period: int | None = None) -> float:
        """Return `W_τ(x)`, the value of the plan from the distribution `x`."""
        return self._solve(x, period).value

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.model!r}, horizon={self.horizon})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_planners": {}, "_preferred": {}}  # planners hold native handles

    def _solve(self, x: Any, period: int | None) -> Plan:
        arrays = self._lookahead.arrays
        return self._planner(checked_period(arrays, period or 0)).plan(distribution(arrays, x))

    def _planner(self, period: int, bounds: Floats | None = None) -> Planner:
        if bounds is None and period in self._planners:
            return self._planners[period]
        planner = planner_for(self._lookahead, period, self._solver, self._tolerance, bounds)
        kept = sum(other.problem.periods for other in self._planners.values())
        if bounds is None and kept * self._lookahead.arrays.n_pairs < _MOST_KEPT_VARIABLES:
            self._planners[period] = planner
        return planner

    def _worth(self, period: int) -> Floats:
        return self._lookahead.optimum.worth(self._lookahead.arrays, period)

    def _controller(self, setting: Setting) -> Controller:
        arrays, period = setting.arrays, setting.period
        if period not in self._preferred:
            self._preferred[period] = preferences(arrays, self._worth(period))
        planner = self._planner(period, setting.own_bounds)
        rounder = Rounder(arrays, setting.limits, setting.n_arms, self._preferred[period])
        if self._rounding is None and type(self).plan is LPUpdate.plan:
            return _CompiledController(setting, planner, rounder)
        return _CustomController(setting, planner, rounder, self)


class _Data(NamedTuple):
    regions: Regions
    ledger: Ledger
    n_arms: float
    x: Floats  # scratch: the counts, as floats
    target: Floats  # the planned arms on each pair
    notes: Floats  # for `complete`: the rounding's draw, and whether `target` is filled in


@inline
def _plan_and_round(data: _Data, step: Step) -> int:
    for s in range(len(step.counts)):
        data.x[s] = step.counts[s]
    # Drawn before the look-up, so that a miss leaves the stream as a hit does.
    draw = uniform(step.stream)
    missed = np.isnan(read_plan(data.regions, -1, data.x, data.n_arms, data.target))
    data.notes[0], data.notes[1] = draw, not missed
    if missed:
        return UNDECIDED
    status = round_target(data.ledger, step.counts, data.target, draw, step.taken, False)
    return DECIDED if status == DONE else UNDECIDED


class _CompiledController(Controller):
    decide = staticmethod(_plan_and_round)

    def __init__(self, setting: Setting, planner: Planner, rounder: Rounder) -> None:
        super().__init__(setting)
        self._planner, self._rounder = planner, rounder
        self._last: Plan | None = None
        scratch = np.zeros(setting.arrays.n_states), np.zeros(setting.arrays.n_pairs), np.zeros(2)
        self.data = _Data(planner.regions, rounder.ledger, float(setting.n_arms), *scratch)

    def complete(self, step: Step, rng: np.random.Generator) -> None:
        draw, planned = self.data.notes.tolist()
        if not planned:
            self.data.target[:] = self._target(self._planner.solve, step.counts)
            self.data = self.data._replace(regions=self._planner.regions)
        step.taken[:] = self._rounder.round(step.counts, self.data.target, draw)

    def _target(self, solve: Callable[[Floats, Plan | None], Plan], counts: Ints) -> Floats:
        try:
            self._last = solve(counts / self.data.n_arms, self._last)
        except InfeasibleError:
            # An equality or a floor may fail later on, or for fractions; this step may still hold.
            ledger = self._rounder.ledger
            return most_valuable(self.setting.arrays, ledger.limits, counts, ledger.worth, False)
        return self._last.first * self.data.n_arms

    def outcomes(self, counts: Ints) -> list[tuple[float, Ints]]:
        self._last = None
        target = self._target(self._planner.plan, counts)
        taken = self._rounder.round(counts, target, 0.5)
        if not self.setting.arrays.is_bandit:
            return [(1.0, taken)]
        draws = zip(*deciding_draws(self._rounder.ledger), strict=True)
        return [(chance, self._rounder.round(counts, target, draw)) for draw, chance in draws]


class _CustomController(Controller):
    """For a user's own rounding, or a subclass with its own `plan`."""

    def __init__(
        self, setting: Setting, planner: Planner, rounder: Rounder, policy: LPUpdate
    ) -> None:
        super().__init__(setting)
        self._planner, self._rounder, self._policy = planner, rounder, policy
        arrays, self._model = setting.arrays, policy.model
        if not np.array_equal(setting.bounds, arrays.bounds):
            self._model = policy.model.replace(budgets=arrays.budgets_among(setting.bounds))

    def complete(self, step: Step, rng: np.random.Generator) -> None:
        setting, policy, arrays = self.setting, self._policy, self.setting.arrays
        x = step.counts / setting.n_arms
        if type(policy).plan is LPUpdate.plan:
            plan = arrays.to_table(self._planner.plan(x).first)
        else:
            plan = policy.plan(x, period=setting.period) if arrays.periods else policy.plan(x)
        table = (policy._rounding or round_plan)(self._model, step.counts.copy(), plan, rng)
        limits = self._rounder.ledger.limits
        step.taken[:] = checked_allocation(arrays, limits, step.counts, table, "the rounding")

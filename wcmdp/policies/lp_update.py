"""LP-update: model predictive control on the fractions of arms (Gast and Narasimha, 2025).

`W_τ(x)` is the most reward over τ periods from x, with the budgets met in each, plus a terminal
value. Solve for it, turn the first period into whole arms, act, and repeat.
"""

from collections.abc import Hashable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from wcmdp.core.arguments import finite_number, flag
from wcmdp.core.types import Distribution, Floats, Ints, SolverChoice, Terminal
from wcmdp.core.wording import show
from wcmdp.errors import InfeasibleError, ModelError
from wcmdp.lp.planning.horizon_choice import suited_horizon
from wcmdp.lp.planning.leftover import useful_carry
from wcmdp.lp.planning.lookahead import Lookahead
from wcmdp.lp.programs.problem import Plan, point_of
from wcmdp.lp.relaxation.optimum import optimum_of
from wcmdp.lp.relaxation.tightening import tightened
from wcmdp.model.base import WeaklyCoupledMDP, arrays_of, model_of
from wcmdp.model.population import apportion, checked_arms, distribution, with_shares
from wcmdp.policies.arm_by_arm import DrawingController, relaxed_chances
from wcmdp.policies.base import Policy, checked_period, checked_signal
from wcmdp.policies.controller import Controller, Setting, Step
from wcmdp.policies.planning import Planning
from wcmdp.policies.remembering import Notebooks
from wcmdp.policies.rounded_plan import RoundingController
from wcmdp.policies.whole_arms import MOST_ARMS, MOST_TYPES, WholeArmController
from wcmdp.rounding.rounder import Rounding, checked_allocation, round_plan

_MOST_PLANNINGS = 16  # for different numbers of arms


class LPUpdate(Policy):
    """Plan a few periods ahead with an LP, act on the first, and plan again.

    Parameters
    ----------
    horizon
        The number of periods τ. By default from 4 to 40, to suit the model and the number of arms;
        10 if it does not plan for whole arms; and under `FiniteHorizon`, up to 30.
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
    whole_arms
        Whether to plan for the whole arms that it is given, and choose the first period among
        them by value. If not, or with a `rounding`, it is the published policy: plan on fractions,
        then round. So is a bandit's, apart from the default horizon.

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
        terminal: Terminal = "bias",
        *,
        solver: SolverChoice = None,
        rounding: Rounding | None = None,
        tolerance: float = 1e-5,
        initial: Distribution | None = None,
        whole_arms: bool = True,
    ) -> None:
        super().__init__(model)
        arrays = arrays_of(model)
        if rounding is not None and not callable(rounding):
            raise ModelError(f"rounding must be a function like round_plan, got {show(rounding)}")
        self._rounding, self._start = rounding, distribution(arrays, initial, "initial")
        if self._is_custom and not arrays.is_stepwise:
            arrays.require_plain("a rounding or a plan of your own")
        self._whole_arms = flag("whole_arms", whole_arms) and not self._is_custom
        self._chooses_horizon = self._whole_arms and horizon is None
        self._lookahead = Lookahead.checked(
            arrays, horizon, terminal, optimum_of(arrays, self._start)
        )
        tolerance = finite_number("tolerance", tolerance, least=1e-10)
        self._published = Planning(self._lookahead, solver, tolerance)
        own = arrays, self.horizon, self._lookahead.optimum.value
        self._plannings: dict[Hashable, Planning] = {own: self._published}
        self._notebooks: Notebooks = {}
        self._most_carry = useful_carry(arrays, self.horizon)
        self._published.planner(0)

    @property
    def horizon(self) -> int:
        """The number of periods in `plan` and `value`; for acting, see `horizon_for`."""
        return self._lookahead.horizon

    def horizon_for(self, n_arms: int) -> int:
        """Return the number of periods that it plans when it acts for `n_arms` arms."""
        arrays = self._lookahead.arrays
        per_type = apportion(arrays.by_type(self._start), checked_arms(arrays, n_arms))
        return self._planning_for(per_type).lookahead.horizon

    @property
    def whole_arms(self) -> bool:
        """Whether it plans for the whole arms that it is given."""
        return self._whole_arms

    @property
    def terminal(self) -> Any:
        """The value of the states after the horizon, as given."""
        return self._lookahead.terminal

    def plan(
        self, x: Distribution, *, period: int | None = None, signal: Hashable = None
    ) -> Floats:
        """Return the (S, A) fractions of arms for the first period, from the distribution `x`.

        If `x` has a row for each type, so has the result.
        """
        first = self._solve(x, period, signal).first
        table = self._arrays.under(checked_signal(self._arrays, signal, period)).to_table(first)
        rows = np.asarray(x).shape
        return table.reshape(*rows, -1) if len(rows) == 2 else table

    def value(
        self, x: Distribution, *, period: int | None = None, signal: Hashable = None
    ) -> float:
        """Return `W_τ(x)`, the value of the plan from the distribution `x`."""
        return self._solve(x, period, signal).value

    def __repr__(self) -> str:
        horizon = "" if self._chooses_horizon else f", horizon={self.horizon}"
        return f"{type(self).__name__}({self.model!r}{horizon})"

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_notebooks": {}}

    @property
    def _is_custom(self) -> bool:
        return self._rounding is not None or type(self).plan is not LPUpdate.plan

    def _solve(self, x: Distribution, period: int | None, signal: Hashable = None) -> Plan:
        arrays, z = self._arrays, checked_signal(self._arrays, signal, period)
        planner = self._published.planner(
            checked_period(arrays, 0 if period is None else period), z
        )
        return planner.plan(
            point_of(distribution(arrays.under(), x), np.zeros(len(arrays.carried)))
        )

    def _searches(self, n_arms: int) -> bool:
        """Whether it chooses among whole arms. A bandit's rounding is as good, and far faster."""
        plain = all(model.is_bandit or not len(model.bounds) for model in self._arrays.under_each)
        few = n_arms <= MOST_ARMS and len(self._arrays.types) <= MOST_TYPES
        return self._whole_arms and few and not plain

    def _planning_for(self, per_type: Ints) -> Planning:
        """The LP for these arms: tightened if it searches, and at the horizon that suits them."""
        if not self._whole_arms:
            return self._published
        lookahead, n_arms, start = self._lookahead, int(per_type.sum()), self._start
        if searches := self._searches(n_arms):
            start = with_shares(lookahead.arrays, start, per_type / n_arms)
            # Where whole arms cannot go on for ever, the rounding names the step that fails.
            with suppress(InfeasibleError):
                tight, optimum = tightened(lookahead.arrays, per_type, start)
                lookahead = replace(lookahead, arrays=tight, optimum=optimum)
        if self._chooses_horizon:
            horizon = suited_horizon(lookahead, n_arms, start, may_shorten=not searches)
            lookahead = replace(lookahead, horizon=horizon)
        key = lookahead.arrays, lookahead.horizon, lookahead.optimum.value
        if key not in self._plannings:
            if len(self._plannings) > _MOST_PLANNINGS:
                self._plannings.clear()
            self._plannings[key] = self._published.like(lookahead)
        return self._plannings[key]

    def _drawing_controller(self, setting: Setting) -> Controller:
        """Each arm follows the relaxation from the run's start. The budgets are promised in
        expectation only, and a debt would hold every run to them."""
        arrays, optimum = self._arrays, self._lookahead.optimum
        if setting.start is not None:
            optimum = optimum_of(arrays, arrays.lifted(setting.start / setting.n_arms))
        own = arrays.pairs_under(arrays.signal_index(setting.signal))
        return DrawingController(setting, relaxed_chances(arrays, optimum, setting.period)[own])

    def _controller(self, setting: Setting) -> Controller:
        if self._is_custom:
            return _CustomController(setting, self._published, self)
        if self._arrays.is_promised:
            return self._drawing_controller(setting)
        if self._searches(setting.n_arms):
            return WholeArmController(
                setting, self._notebooks, self._most_carry, self._planning_for
            )
        return RoundingController(setting, self._planning_for(np.array([setting.n_arms])))


class _CustomController(Controller):
    """For a user's own rounding, or a subclass with its own `plan`."""

    def __init__(self, setting: Setting, planning: Planning, policy: LPUpdate) -> None:
        super().__init__(setting)
        self._planner, self._policy = planning.planner_in(setting), policy
        self._limits = setting.limits
        arrays, self._model = setting.arrays, policy.model
        if not np.array_equal(setting.bounds, arrays.bounds):
            self._model = model_of(arrays.with_budgets(arrays.budgets_among(setting.bounds)))
        elif arrays_of(policy.model) is not arrays:  # it has changed since the policy was built
            self._model = model_of(arrays)

    def complete(self, step: Step, rng: np.random.Generator) -> None:
        setting, policy, arrays = self.setting, self._policy, self.setting.arrays
        x = step.counts / setting.n_arms
        if type(policy).plan is LPUpdate.plan:
            plan = arrays.to_table(self._planner.plan(x).first)
        else:
            plan = policy.plan(x, period=setting.period) if arrays.periods else policy.plan(x)
        table = (policy._rounding or round_plan)(self._model, step.counts.copy(), plan, rng)
        step.taken[:] = checked_allocation(arrays, self._limits, step.counts, table, "the rounding")

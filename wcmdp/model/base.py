"""The abstract model: one arm, stated by methods."""

from abc import ABCMeta, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from typing import Any, TypeVar

from wcmdp.common import Label, listed, show
from wcmdp.errors import ModelError
from wcmdp.model.arrays import Arrays
from wcmdp.model.checks import checked, checked_labels, checked_resources
from wcmdp.model.criteria import Average, Criterion
from wcmdp.model.records import Record, of_records
from wcmdp.model.resource import Resource

_Model = TypeVar("_Model")


class _FrozenOnCreation(ABCMeta):
    """Checks a model after the whole of its `__init__`, which need not call `super()`."""

    def __call__(cls: type[_Model], *args: Any, **kwargs: Any) -> _Model:
        model = type.__call__(cls, *args, **kwargs)
        model._freeze(model._tabulate(), model.normalize)
        return model


class WeaklyCoupledMDP(metaclass=_FrozenOnCreation):
    """Many copies of one small MDP, tied together by budgets that hold in every step.

    Subclass it, set `states`, `actions` and `resources`, and write `transition`, `reward` and
    `cost`. They are read and checked once, when the object is created.

    Attributes
    ----------
    states, actions
        Labels, which may be anything hashable.
    resources
        The `Resource` objects that the arms share.
    criterion
        `Average()`, `Discounted(...)` or `FiniteHorizon(...)`.
    normalize
        Whether to rescale transition probabilities that do not sum to 1.
    """

    states: Sequence[Label]
    actions: Sequence[Label]
    resources: Sequence[Resource] = ()
    criterion: Criterion = Average()
    normalize: bool = False
    _arrays: Arrays

    @abstractmethod
    def transition(self, state: Label, action: Label) -> Mapping[Label, float]:
        """Return `{next state: probability}`."""

    @abstractmethod
    def reward(self, state: Label, action: Label) -> float:
        """Return the expected reward of one arm in one step."""

    def cost(self, state: Label, action: Label) -> Mapping[str, float]:
        """Return `{resource name: amount}`. A missing name costs 0."""
        return {}

    def allowed(self, state: Label, action: Label) -> bool:
        """Whether `action` may be taken in `state`. The other methods see allowed pairs only."""
        return True

    def constrain(self, period: Any) -> None:
        """Add linear Pyomo constraints that must hold in every step.

        `period.y[state, action]` is the fraction of all arms in `state` that take `action`.
        """

    def replace(
        self, *, budgets: Mapping[str, float] | None = None, criterion: Criterion | None = None
    ) -> "WeaklyCoupledMDP":
        """Return a model like this one, with other per-arm budgets or another criterion."""
        from wcmdp.model.heterogeneous import model_of

        arrays = self._arrays if criterion is None else replace(self._arrays, criterion=criterion)
        return model_of(arrays.with_budgets(budgets or {}))

    def __repr__(self) -> str:
        arrays = getattr(self, "_arrays", None)
        if arrays is None:
            return super().__repr__()
        parts = [f"{len(arrays.types)} types"] * (arrays.kind != "identical")
        parts += [f"{arrays.n_states} states", f"{len(arrays.actions)} actions"]
        parts += [f"{r.name} {r.sense} {r.budget:g}" for r in arrays.resources]
        parts += [row.name for row in arrays.constraints[:3]]
        return f"<{type(self).__name__}: {', '.join(parts)}; {type(arrays.criterion).__name__}>"

    def _freeze(self, draft: Arrays, normalize: bool) -> None:
        """Check `draft`, add the rows of `constrain`, and keep the result."""
        arrays = checked(draft, normalize)
        if type(self).constrain is not WeaklyCoupledMDP.constrain:
            from wcmdp.model.constraints import capture

            rows = arrays.constraints + capture(arrays, self.constrain)
            arrays = checked(replace(arrays, constraints=rows))
        object.__setattr__(self, "_arrays", arrays)  # the subclass may be a frozen dataclass

    def _tabulate(self) -> Arrays:
        """Call the user's methods on every pair."""
        for name in ("states", "actions"):
            if not hasattr(self, name):
                raise ModelError(f"{type(self).__name__} must set `{name}` to a sequence of labels")
        states = checked_labels("states", self.states)
        actions = checked_labels("actions", self.actions)
        resources = checked_resources(self.resources)
        if resources and type(self).cost is WeaklyCoupledMDP.cost:
            raise ModelError(f"{type(self).__name__} has resources, so it must define cost()")
        state_index = {state: s for s, state in enumerate(states)}
        resource_index = {resource.name: k for k, resource in enumerate(resources)}
        records = {}
        for (s, state), (a, action) in product(enumerate(states), enumerate(actions)):
            if self.allowed(state, action):
                pair, call = (state, action), f"({show(state)}, {show(action)})"
                records[s, a] = Record(
                    _entries(f"transition{call}", self.transition(*pair), state_index, "state"),
                    _number(f"reward{call}", self.reward(*pair)),
                    _entries(f"cost{call}", self.cost(*pair), resource_index, "resource"),
                )
        return of_records(states, actions, resources, records, self.criterion)


def arrays_of(model: Any) -> Arrays:
    """The frozen form of a `model` argument."""
    if isinstance(model, WeaklyCoupledMDP):
        return model._arrays
    if isinstance(model, type) and issubclass(model, WeaklyCoupledMDP):
        raise ModelError(f"model must be an object, not a class: write {model.__name__}()")
    raise ModelError(f"model must be a wcmdp.WeaklyCoupledMDP, got {show(model)}")


def _entries(call: str, returned: Any, index: dict[Label, int], kind: str) -> dict[int, float]:
    """A mapping that a user's method returned, with positions for keys."""
    if not isinstance(returned, Mapping):
        raise ModelError(f"{call} must return a dict of {kind} to number, got {show(returned)}")
    for key in returned:
        if key not in index:
            raise ModelError(
                f"{call} names the unknown {kind} {show(key)}; the {kind}s are {listed(index)}"
            )
    return {index[key]: _number(call, value) for key, value in returned.items()}


def _number(call: str, value: Any) -> float:
    try:
        if not isinstance(value, str):
            return float(value)
    except (TypeError, ValueError):
        pass
    raise ModelError(f"{call} must give a number, got {show(value)}")

"""The rewards and costs that are given beside a log."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from wcmdp.common import Floats, Label, finite_number, show
from wcmdp.data.labels import Matcher
from wcmdp.data.numbers import numbers_in
from wcmdp.data.table import read_columns
from wcmdp.model.layouts import spread


class PairTables:
    """Reads a value for each state and action into an (S, A) table; NaN where none is given."""

    def __init__(
        self,
        states: Sequence[Label],
        actions: Sequence[Label],
        headers: Mapping[str, str],
        encoding: str | None,
        decimal: str | None,
    ) -> None:
        self._states, self._actions = Matcher(states), Matcher(actions)
        self._headers, self._encoding, self._decimal = headers, encoding, decimal

    def read(self, name: str, given: Any, column: str) -> Floats:
        """`given` is a function, a dict, an array, or a table whose numbers are in `column`."""
        states, actions = self._states.labels, self._actions.labels
        table = np.full((len(states), len(actions)), np.nan)
        if isinstance(given, str | os.PathLike) or hasattr(given, "columns"):
            self._fill_from_rows(table, given, column)
        elif isinstance(given, Mapping):
            for key, value in given.items():
                self._fill(table, name, key, value, by_action=column != "reward")
        elif callable(given):
            for (s, a), _ in np.ndenumerate(table):
                where = f"{name} at {show(states[s])}, {show(actions[a])}"
                table[s, a] = finite_number(where, given(states[s], actions[a]))
        elif given is not None:
            table[:] = spread(name, given, table.shape)
        return table

    def _fill(self, table: Floats, name: str, key: Any, value: Any, by_action: bool) -> None:
        """A bare key is a state or an action; if it could be either, `by_action` decides."""
        if isinstance(value, Mapping):
            for action, number in value.items():
                self._fill(table, name, (key, action), number, by_action)
            return
        s, a = self._states.find(key), self._actions.find(key)
        place: Any = (slice(None), a) if a >= 0 and (by_action or s < 0) else s
        if s < 0 and a < 0:
            if not (isinstance(key, tuple) and len(key) == 2):
                kind, matcher = ("action", self._actions) if by_action else ("state", self._states)
                matcher.label(f"{kind} in {name}:", key)
            state = self._states.label(f"state in {name}:", key[0])
            action = self._actions.label(f"action in {name}:", key[1])
            place = self._states.find(state), self._actions.find(action)
        table[place] = finite_number(f"{name} at {show(key)}", value)

    def _fill_from_rows(self, table: Floats, source: Any, column: str) -> None:
        """A row with a blank state or action stands for all of them, and yields to a fuller row."""
        optional = {role: role for role in ("state", "action")}
        optional |= {f"own {role}": name for role, name in self._headers.items() if name != role}
        columns = read_columns(source, {"value": column}, optional, self._encoding)
        value = columns["value"].filled()
        numbers, places = numbers_in(value, self._decimal)[value.codes], []
        for role, matcher in (("state", self._states), ("action", self._actions)):
            found = columns.get(f"own {role}", columns.get(role))
            places.append(matcher.positions(found, role) if found else np.full(len(numbers), -1))
        seen: dict[tuple[int, int], float] = {}
        for row in np.lexsort((places[1] >= 0, places[0] >= 0)).tolist():
            key = places[0][row], places[1][row]
            if seen.setdefault(key, numbers[row]) != numbers[row]:
                raise value.error(row, "conflicts with another row for the same state and action")
            table[tuple(i if i >= 0 else slice(None) for i in key)] = numbers[row]

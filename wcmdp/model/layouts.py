"""Read the layouts in which users hold transitions, rewards and costs."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import sparse

from wcmdp.common import Bools, Floats, Label, as_typed, float_array, in_label_order, listed, show
from wcmdp.errors import ModelError
from wcmdp.model.resource import Resource


def transition_rows(given: Any) -> tuple[sparse.csr_array, int]:
    """Transitions as a new sparse matrix with row `s * A + a`, and the number of actions A."""
    if isinstance(given, list | tuple) and any(map(sparse.issparse, given)):
        given = interleaved(given)
    if not sparse.issparse(given):
        given = float_array("transitions", given)
    shape = given.shape
    if sparse.issparse(given) and len(shape) == 2 and shape[1] and shape[0] % shape[1] == 0:
        shape = (shape[1], shape[0] // shape[1], shape[1])
    if len(shape) == 3 and shape[0] != shape[1] == shape[2]:
        raise ModelError(
            f"transitions of shape {shape} look laid out (A, S, S), but must be (S, A, S): "
            "[state, action, next state]; from_matrices takes one matrix an action"
        )
    if len(shape) != 3 or shape[0] != shape[2] or 0 in shape:
        raise ModelError(
            f"transitions must have shape (S, A, S), or be sparse with shape (S*A, S); got {shape}"
        )
    rows = sparse.csr_array(given.reshape((-1, shape[2])), dtype=np.float64, copy=True)
    rows.sum_duplicates()
    rows.eliminate_zeros()
    return rows, shape[1]


def interleaved(matrices: Sequence[Any]) -> sparse.csr_array:
    """One (S, S) matrix an action, as one matrix with row `s * A + a`."""
    blocks = [m if sparse.issparse(m) else float_array("a transition matrix", m) for m in matrices]
    shapes = [block.shape for block in blocks]
    if len(set(shapes)) != 1 or len(shapes[0]) != 2 or shapes[0][0] != shapes[0][1]:
        raise ModelError(
            f"transition matrices must all have one shape (S, S), got {listed(shapes)}"
        )
    stacked = sparse.vstack([sparse.csr_array(block) for block in blocks], format="csr")
    return stacked[np.arange(stacked.shape[0]).reshape(len(blocks), -1).T.ravel()]


def allowed_mask(given: Any, shape: tuple[int, ...]) -> Bools:
    """Which pairs are allowed."""
    if given is None:
        return np.ones(shape, dtype=bool)
    mask = spread("allowed", given, shape)
    if not np.isin(mask, (0, 1)).all():
        raise ModelError("allowed must hold True and False only")
    return mask == 1


def pair_rewards(given: Any, mask: Bools, transitions: sparse.csr_array) -> Floats:
    """The expected reward of each allowed pair, from rewards on s, (s, a) or (s, a, s')."""
    rewards = float_array("rewards", given)
    n_states = mask.shape[-2]
    if rewards.shape == mask.shape:
        return rewards[mask]
    if rewards.shape == mask.shape[:-1]:
        return np.broadcast_to(rewards[..., None], mask.shape)[mask]
    if rewards.shape != (*mask.shape, n_states):
        raise ModelError(
            f"rewards must have shape {mask.shape}, [state, action], or {(*mask.shape, n_states)} "
            f"with the next state; got {rewards.shape}"
        )
    moves, n_pairs = transitions.tocoo(), transitions.shape[0]
    # Wrong transitions are reported later, by name, so they must not warn here.
    with np.errstate(all="ignore"):
        earned = moves.data * rewards[mask][moves.row, moves.col % n_states]
        return np.bincount(moves.row, earned, n_pairs) / np.bincount(moves.row, moves.data, n_pairs)


def pair_costs(
    given: Any,
    resources: Sequence[Resource],
    mask: Bools,
    states: Sequence[Label],
    actions: Sequence[Label],
) -> Floats:
    """(P, K) costs from `{resource name: array, or {action: amount}}`."""
    given = {} if given is None else given
    names = [resource.name for resource in resources]
    if not isinstance(given, Mapping):
        raise ModelError(f"costs must map resource names to arrays, got {type(given).__name__}")
    if unknown := [name for name in given if name not in names]:
        raise ModelError(
            f"costs name the unknown resource {listed(unknown)}; the resources are {listed(names)}"
        )
    costs = np.zeros((int(mask.sum()), len(names)))
    for k, name in enumerate(names):
        what = f"the costs of {show(name)}"
        if name not in given:
            raise ModelError(f"{what} are missing; give them as costs={{{show(name)}: ...}}")
        table = in_label_order(what, in_label_order(what, given[name], actions), states, actions)
        if isinstance(table, Mapping):
            if unknown := [action for action in table if action not in actions]:
                raise ModelError(f"{what} name the unknown action {listed(unknown)}")
            table = [table.get(action, 0.0) for action in actions]
        costs[:, k] = spread(what, as_typed(table), mask.shape)[mask]
    return costs


def spread(name: str, given: Any, shape: tuple[int, ...]) -> Floats:
    """Repeat an array along the leading axes of `shape` that it lacks."""
    array = float_array(name, given)
    options = [shape[i:] for i in range(len(shape))]
    if array.shape not in options:
        raise ModelError(
            f"{name} must have shape {' or '.join(map(str, options))}, got {array.shape}"
        )
    return np.broadcast_to(array, shape)

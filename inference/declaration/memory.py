"""Spares a model that is run again, on the same or on new data, from being traced again.

A reading is reused only if all that the model can reach is unchanged. Series among the arguments
may change too, once a trace has shown that they go nowhere but into the scan.
"""

from collections.abc import Callable, Hashable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.capture import HANDLER_STACK
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import fold
from cardiozoo.inference.declaration.graph import Graph, Var
from cardiozoo.inference.declaration.masks import check_masks
from cardiozoo.inference.declaration.reach import snapshot
from cardiozoo.inference.declaration.survey import Model, survey
from cardiozoo.inference.speed.overlap import overlapping
from cardiozoo.inference.speed.switch import is_on

_MOST_KEPT = 32


class _Kept(NamedTuple):
    reading: Reading  # with None for each series that is an argument
    sources: dict[int, int]  # for those, the place among the arguments' leaves
    others: Hashable  # a snapshot of the other arrays there


_kept: dict[Hashable, _Kept | str] = {}


def remembered(
    read: Callable[[Model, Any, Any], Reading], model: Model, args: Any, kwargs: Any
) -> Reading:
    """`read(model, args, kwargs)`. It is kept from the second call on, so one call pays nothing."""
    leaves, tree = jax.tree.flatten((args, kwargs))
    arrays = {place: leaf for place, leaf in enumerate(leaves) if _is_array(leaf)}
    rest = [
        (a.shape, a.dtype, isinstance(a, np.ndarray)) if i in arrays else a
        for i, a in enumerate(leaves)
    ]
    if not is_on() or not _is_plain(args, kwargs) or (seen := snapshot((model, rest))) is None:
        return read(model, args, kwargs)

    def others(sources: dict[int, int]) -> Hashable:
        return snapshot([array for place, array in arrays.items() if place not in sources.values()])

    with HANDLER_STACK:
        if isinstance(kept := _kept.get(key := (tree, seen)), _Kept):
            if kept.others == others(kept.sources):
                new = {i: _widened(arrays[place]) for i, place in kept.sources.items()}
                xs = [new.get(i, x) for i, x in enumerate(kept.reading.xs)]
                check_masks(reading := kept.reading._replace(xs=xs))
                return reading
            _kept[key] = "unfit"
        if kept != "seen":
            reading = read(model, args, kwargs)
            _kept.setdefault(key, "seen")
        else:
            with overlapping(False):  # a reading is kept only once it has passed its checks
                reading = read(model, args, kwargs)
            sources = _sources(model, leaves, tree, arrays, reading)
            _kept[key] = "unfit"
            if sources is not None and (fixed := others(sources)) is not None:
                _kept[key] = _Kept(_apart(reading, sources), sources, fixed)
        if len(_kept) > _MOST_KEPT:
            del _kept[next(iter(_kept))]
    return reading


def _sources(
    model: Model, leaves: list[Any], tree: Any, arrays: dict[int, Any], reading: Reading
) -> dict[int, int] | None:
    """Which argument each series is, if the model makes no other use of them."""
    outline, answers = reading.outline, []
    places = [place for place, array in arrays.items() if len(array) == reading.length]
    if outline.only_in_draws or outline.data or outline.placements or not outline.is_uniform:
        return None
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(reading[:2])):
        return None

    def trace(*series: Any) -> None:
        given = dict(zip(places, series, strict=True))
        args, kwargs = jax.tree.unflatten(tree, [given.get(i, a) for i, a in enumerate(leaves)])
        found = survey(model, args, kwargs)
        # A model may act otherwise on a tracer.
        blind = bind(fold(survey(model, args, kwargs), frozenset()), {})
        graph, ids = found.graph, {id(array): place for place, array in given.items()}
        if found.scan and found.step and _essence(blind) == _essence(reading):
            own: dict[Var, Any] = {
                v: ids.get(id(c))
                for v, c in graph.constants.items()
                if isinstance(c, jax.core.Tracer)
            }
            xs = found.scan.inputs[len(found.step.traced) + len(found.step.states) :]
            uses = [
                v for v in (*(v for n in graph.nodes for v in n.inputs), *graph.outputs) if v in own
            ]
            if uses == [var for var in xs if var in own] and len(xs) == len(reading.xs):
                answers.append({i: own[var] for i, var in enumerate(xs) if var in own})

    try:
        Graph.of(trace, *(_widened(arrays[place]) for place in places))
        [sources] = answers
        pairs = ((arrays[place], reading.xs[i]) for i, place in sources.items())
        return sources if all(np.array_equal(*pair, equal_nan=True) for pair in pairs) else None
    except Exception:  # any, since it is the user's code that needs the numbers
        return None


def _essence(reading: Reading) -> Any:
    leaves, tree = jax.tree.flatten(reading.declaration)
    return tree, [np.asarray(leaf).tobytes() for leaf in leaves]


def _apart(reading: Reading, sources: dict[int, int]) -> Reading:
    """With no memory in common with the user's arrays, which may change in place."""
    xs = [None if i in sources else x for i, x in enumerate(reading.xs)]
    declaration, xs = jax.tree.map(
        lambda a: a.copy() if type(a) is np.ndarray else a, (reading.declaration, xs)
    )
    return Reading(declaration, xs, reading.length, replace(reading.outline, complete=None))


def _is_plain(args: Any, kwargs: Any) -> bool:
    """A pytree of the user's own class may hold more than its leaves."""
    nodes = jax.tree.leaves((args, kwargs), lambda a: type(a) not in (tuple, list, dict))
    return all(node is None or jax.tree_util.all_leaves([node]) or snapshot(node) for node in nodes)


def _is_array(leaf: Any) -> bool:
    is_concrete = type(leaf) is np.ndarray or (
        isinstance(leaf, jax.Array) and not isinstance(leaf, jax.core.Tracer)
    )
    return (
        is_concrete
        and leaf.ndim > 0
        and isinstance(leaf.dtype, np.dtype)
        and leaf.dtype.kind in "fiub"
    )


def _widened(array: Any) -> np.ndarray:
    return np.asarray(array, float if array.dtype.kind == "f" else None).view()

"""`jax.jit` with the compiler options that suit a job. Within a trace they are left out."""

import inspect
from collections.abc import Callable, Hashable
from functools import partial
from pathlib import Path
from typing import Any
from uuid import uuid4

import jax

from cardiozoo.inference.speed import ahead, shelf
from cardiozoo.inference.speed.overlap import compile_beside_work, has_work
from cardiozoo.inference.speed.switch import is_on

BEFORE_0_12 = jax.__version_info__ < (0, 12)

# The older emitters compile several times as fast, for code that is a little slower.
_SOON = {"xla_cpu_use_fusion_emitters": False, "xla_cpu_parallel_codegen_split_count": 1}
SOON: dict[str, Any] = _SOON if BEFORE_0_12 else {}
"""For what runs once in each call of a method."""

ONCE: dict[str, Any] = SOON | {"xla_backend_optimization_level": 0}
"""For what runs once for a model, so that optimizing it would cost more than it saves."""

LOOP: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""} if BEFORE_0_12 else {}
"""For whatever holds a marked call, in which XLA must put no library calls."""


def compiled(
    function: Callable[..., Any],
    options: dict[str, Any],
    kind: Callable[..., Hashable] | None = None,
    static: tuple[str, ...] = (),
) -> Callable[..., Any]:
    """A function that is slow to compile names its arguments' `kind`: a new kind means new code.

    `static` names the arguments that are no arrays.
    """
    tuned = jax.jit(function, compiler_options=options or None, static_argnames=static)
    plain, known = jax.jit(function, static_argnames=static), set()
    is_named = inspect.isfunction(function) and not function.__closure__
    shelved = is_named and "<" not in function.__qualname__ and _Shelved(function, options, static)

    def call(*args: Any, **kwargs: Any) -> Any:
        if is_traced(args):
            return plain(*args, **kwargs)
        if shelved and shelf.is_open() and (ready := shelved.bound(args, kwargs)):
            return ready()
        if kind and has_work() and (own := hash(kind(*args, **kwargs))) not in known:
            known.add(own)
            compile_beside_work(tuned.lower(*args, **kwargs))
        return (tuned if is_on() else plain)(*args, **kwargs)

    return call


class _Shelved:
    """A function's code for each kind of arguments, taken from the shelf or put there."""

    def __init__(self, function: Callable[..., Any], options: Any, static: tuple[str, ...]) -> None:
        self._function, self._options, self._static = function, options, static
        self._name = f"{function.__module__}.{function.__qualname__}"
        self._signature = inspect.signature(function)
        self._codes: dict[Hashable, Any] = {}

    def bound(self, args: Any, kwargs: Any) -> Callable[[], Any] | None:
        """None if the arguments have no lasting name."""
        given = self._signature.bind(*args, **kwargs).arguments
        fixed = {name: given.pop(name) for name in self._static if name in given}
        leaves, tree = jax.tree.flatten(given)
        about = self._name, tuple(fixed.items()), tree, tuple(map(jax.typeof, leaves))
        if (key := (about, jax.config.values["jax_enable_x64"])) not in self._codes:
            place = shelf.place_for(*about)
            self._codes[key] = place and (_loaded(place) or self._made(place, fixed, tree, leaves))
        return self._codes[key] and partial(self._codes[key], *leaves)

    def _made(self, place: Path, fixed: dict[str, Any], tree: Any, leaves: list[Any]) -> Any:
        def flat(*leaves: Any) -> Any:
            bound = inspect.BoundArguments(
                self._signature, jax.tree.unflatten(tree, leaves) | fixed
            )
            return self._function(*bound.args, **bound.kwargs)

        flat.__name__ += uuid4().hex  # code that comes from JAX's cache cannot be saved again
        lowered = jax.jit(flat, compiler_options=self._options or None).lower(*leaves)
        with shelf.in_place_of_the_cache():
            code = (compile_beside_work(lowered) if has_work() else None) or lowered.compile()
        shelf.put_code(place, code)
        return code


def _loaded(place: Path) -> Callable[..., Any] | None:
    if (code := ahead.code_at(place)) is None or BEFORE_0_12:
        return code

    def retyped(array: jax.Array) -> jax.Array:
        """JAX 0.12 compares types by identity, and those that were saved are copies."""
        return jax.make_array_from_single_device_arrays(array.shape, array.sharding, [array])

    return lambda *leaves: jax.tree.map(retyped, code(*leaves))


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

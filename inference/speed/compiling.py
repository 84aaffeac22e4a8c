"""`jax.jit` with the compiler options that suit a job. Within a trace they are left out."""

from collections.abc import Callable, Hashable
from typing import Any

import jax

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
    **jit: Any,
) -> Callable[..., Any]:
    """A function that is slow to compile names its arguments' `kind`: a new kind means new code."""
    tuned = jax.jit(function, compiler_options=options or None, **jit)
    plain, known = jax.jit(function, **jit), set()

    def call(*args: Any, **kwargs: Any) -> Any:
        if is_traced(args):
            return plain(*args, **kwargs)
        if kind and has_work() and (own := hash(kind(*args, **kwargs))) not in known:
            known.add(own)
            compile_beside_work(tuned.lower(*args, **kwargs))
        return (tuned if is_on() else plain)(*args, **kwargs)

    return call


def is_traced(tree: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))

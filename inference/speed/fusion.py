"""Has XLA compile a whole loop as one CPU kernel, which saves a dispatch per operation and step.

From JAX 0.12 XLA does this itself where it can. Before, it does so for the tiniest loops only,
but honours the same mark on any call.
"""

from collections.abc import Callable
from functools import partial
from math import prod
from typing import Any

import jax
import numpy as np
from jax import lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters.partial_eval import dce_jaxpr

from cardiozoo.inference.declaration.axes import ELEMENTWISE, REDUCTIONS
from cardiozoo.inference.declaration.dependence import REARRANGEMENTS
from cardiozoo.inference.declaration.graph import (
    CALLS,
    PLAIN_CALLS,
    Bind,
    Graph,
    Node,
    Var,
    inner_jaxprs,
    opened,
)
from cardiozoo.inference.speed.compiling import BEFORE_0_12
from cardiozoo.inference.speed.products import tuned
from cardiozoo.inference.speed.switch import is_on

# XLA aborts on a marked call that needs its runtime, so only these may be in one.
_INLINE = (ELEMENTWISE | REARRANGEMENTS | REDUCTIONS | CALLS) - {"device_put"} | set(
    "iota gather dynamic_slice dynamic_update_slice cumsum cumprod cummax cummin cumlogsumexp "
    "while scan cond optimization_barrier bitcast_convert_type lt_to le_to eq_to empty empty2 clz "
    "random_bits random_seed random_split random_fold_in random_wrap random_unwrap random_gamma "
    "random_clone threefry2x32 custom_vmap_call platform_index".split()
)
_LONG_LOOP = 1000  # operations in its body
_LARGEST_COPIED = 4096  # elements
_LARGEST_INLINE_PRODUCT = 2**12  # multiplications; XLA hands larger products to a library


def fused(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, as one kernel if it can be.

    Only for the backend's own `jit`, with the options `LOOP`: in any other, XLA may abort.
    """
    if not (is_on() and BEFORE_0_12 and jax.default_backend() == "cpu"):
        return function(*args)
    traced, shapes = jax.make_jaxpr(function, return_shape=True)(*args)

    def run(constants: Any, leaves: Any) -> Any:
        return jax.core.eval_jaxpr(traced.jaxpr, constants, *leaves)

    call = _as_one_kernel(run) if all(map(_is_inline, traced.jaxpr.eqns)) else run
    outputs = call(traced.consts, jax.tree.leaves(args))
    return jax.tree.unflatten(jax.tree.structure(shapes), outputs)


def with_fused_loops(function: Callable[..., Any]) -> Callable[..., Any]:
    """Each outermost loop as a kernel of its own, so that what lies between cannot prevent it."""

    def run(*args: Any) -> Any:
        closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
        # A marked call computes all its results, so the unwanted ones go first.
        jaxpr = closed.jaxpr
        lean, _ = dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars), instantiate=True)
        graph = Graph(core.ClosedJaxpr(lean, closed.consts), PLAIN_CALLS)
        given = dict(zip(graph.inputs, jax.tree.leaves(args), strict=True))
        outputs = graph.evaluate(graph.outputs, given, _fusing_loops)
        return jax.tree.unflatten(jax.tree.structure(shapes), outputs)

    return run if is_on() and BEFORE_0_12 else function


def _fusing_loops(node: Node, *operands: Any) -> Any:
    return fused(node.bind, *operands) if node.name in ("scan", "while") else node.bind(*operands)


def tuned_and_fused(graph: Graph, in_memory: set[Var]) -> Bind:
    """Gives each long inner loop its own kernel, as compile time outgrows a kernel's length."""
    bind = tuned(graph, in_memory)

    def fusing(node: Node, *operands: Any) -> Any:
        is_long = node.name in ("scan", "while") and _length(node.params) >= _LONG_LOOP
        return fused(partial(bind, node), *operands) if is_long else bind(node, *operands)

    return fusing


def _length(params: Any) -> int:
    return sum(1 + _length(e.params) for inner in inner_jaxprs(params) for e in opened(inner).eqns)


def _as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    def marked(*args: Any) -> Any:
        # XLA aborts on a marked call if an argument is a large constant, which the first barrier
        # hides, or is optimized away, which handing back a piece of it prevents.
        args = lax.optimization_barrier(args)
        both = jax.jit(lambda *args: (function(*args), jax.tree.map(_piece, args)))(*args)
        both = set_xla_metadata(both, xla_cpu_small_call="true", inlineable="false")
        return lax.optimization_barrier(both)[0]

    return marked


def _piece(array: Any) -> Any:
    cut = (slice(1),) * np.ndim(array) if np.size(array) > _LARGEST_COPIED else ()
    return lax.optimization_barrier(array)[cut]


def _is_inline(eqn: Any) -> bool:
    name = eqn.primitive.name
    if name.startswith("scatter"):  # one that updates a single place becomes a slice update
        return name == "scatter" and prod(eqn.invars[1].aval.shape[:-1]) == 1
    if name == "dot_general":
        contracted = prod(
            eqn.invars[0].aval.shape[i] for i in eqn.params["dimension_numbers"][0][0]
        )
        is_on_vector = [v.aval.ndim for v in eqn.invars] == [2, 1] and eqn.outvars[0].aval.ndim == 1
        if is_on_vector and all(v.aval.dtype == np.float64 for v in (*eqn.invars, *eqn.outvars)):
            return True
        return contracted * eqn.outvars[0].aval.size <= _LARGEST_INLINE_PRODUCT
    inner = (inner_eqn for jaxpr in inner_jaxprs(eqn.params) for inner_eqn in opened(jaxpr).eqns)
    return name in _INLINE and all(map(_is_inline, inner))

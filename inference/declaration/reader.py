"""Traces a NumPyro model once, and builds its `Declaration`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.capture import HANDLER_STACK, ScanRecorder
from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.program import Program, lift, sites_behind
from cardiozoo.inference.declaration.step_reader import StepReader
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.precision import float64, with_fresh_views

Model = Callable[..., Any]


@dataclass
class _Trace:
    jaxpr: Any
    constants: list[Any]
    outputs: dict[str, Any]  # atoms of the jaxpr, by role
    step: StepReader


def read(model: Model, /, *args: Any, **kwargs: Any) -> Reading:
    """Read `model(*args, **kwargs)`. Call it with 64-bit types enabled."""
    trace = _trace(model, args, kwargs)
    if unfixed := sites_behind(trace.jaxpr, trace.outputs["shared"]):
        raise DeclarationError(
            f"The step depends on {', '.join(map(repr, unfixed))}, sampled before the scan: a "
            f"parameter. Fix it with numpyro.handlers.condition(model, {{'{unfixed[0]}': value}}), "
            "infer it through marginalize(model), or put it in the carry to track it as a state."
        )
    for name, atoms in trace.outputs["fixed"].items():
        if parents := sites_behind(trace.jaxpr, atoms):
            raise DeclarationError(
                f"Site '{name}' is observed before the scan and depends on '{parents[0]}'. Move "
                f"the observation into the step, or fix '{parents[0]}' too."
            )
    shared = lift(trace.jaxpr, trace.constants, trace.outputs["shared"]).replay(_unreachable)
    step = trace.step
    constants, xs = _fill_in((step.program.constants, step.xs), shared)
    initial = lift(trace.jaxpr, trace.constants, trace.outputs["carry"])
    transition = Program(constants, step.program.code)
    declaration = Declaration(initial, transition, step.states, step.reports, step.inputs)
    return Reading(declaration, xs, step.length)


def parameter_sites(model: Model, /, *args: Any, **kwargs: Any) -> list[str]:
    """The unfixed sites before the scan that do more than feed the first carry."""
    trace = _trace(model, args, kwargs)
    atoms = jax.tree.leaves((trace.outputs["shared"], trace.outputs["fixed"]))
    return sites_behind(trace.jaxpr, atoms)


def _trace(model: Model, args: tuple[Any, ...], kwargs: dict[str, Any]) -> _Trace:
    model, args, kwargs = map(with_fresh_views, (model, args, kwargs))
    args, kwargs = jax.tree.map(_widen, (args, kwargs), is_leaf=_is_series)
    recorder: ScanRecorder = ScanRecorder(lambda call: step.read(call, recorder.sites))
    step = StepReader()

    def run() -> dict[str, Any]:
        with recorder:
            model(*args, **kwargs)
        if not recorder.scanned:
            seen = ", ".join(repr(site.name) for site, _ in recorder.sites) or "none"
            raise DeclarationError(
                f"The model has no scan (latent sites: {seen}). Write one time step as a function "
                "and pass it to numpyro.contrib.control_flow.scan."
            )
        return {
            "carry": step.first_carry,
            "shared": _traced((step.program.constants, step.xs)),
            "fixed": {name: _traced(fn) for name, fn in recorder.fixed.items()},
        }

    with HANDLER_STACK, float64():
        closed, shapes = jax.make_jaxpr(run, return_shape=True)()
    outputs = jax.tree.unflatten(jax.tree.structure(shapes), closed.jaxpr.outvars)
    return _Trace(closed.jaxpr, list(closed.consts), outputs, step)


def _is_series(item: Any) -> bool:
    """A list of numbers is data, not a pytree of scalars."""
    return isinstance(item, list) and bool(item) and all(isinstance(v, int | float) for v in item)


def _widen(leaf: Any) -> Any:
    """Data as 64-bit NumPy arrays, which cost no compilation."""
    if isinstance(leaf, jax.core.Tracer) or jnp.issubdtype(
        leaf.dtype if isinstance(leaf, jax.Array) else float, jax.dtypes.prng_key
    ):
        return leaf
    if not (_is_series(leaf) or (hasattr(leaf, "__array__") and np.ndim(leaf))):
        return leaf
    array = np.asarray(leaf).view()
    return array.astype(float, copy=False) if array.dtype.kind == "f" else array


def _traced(tree: Any) -> list[Any]:
    return [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.core.Tracer)]


def _fill_in(tree: Any, values: list[Any]) -> Any:
    remaining = iter(values)
    return jax.tree.map(lambda v: next(remaining) if isinstance(v, jax.core.Tracer) else v, tree)


def _unreachable(*_: Any) -> Array:
    raise AssertionError("what the step shares with the first carry rests on no site")

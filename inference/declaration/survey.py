"""Traces a whole NumPyro model, with every site that has no value left open."""

from collections.abc import Callable, Container, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from cardiozoo.inference.declaration.capture import (
    HANDLER_STACK,
    ModelRecorder,
    OuterSite,
    Wrapping,
)
from cardiozoo.inference.declaration.graph import PLAIN_CALLS, Graph, Node, Var
from cardiozoo.inference.declaration.program import site_p
from cardiozoo.inference.declaration.step_reader import StepReader, scan_p
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.precision import float64, with_fresh_views

Model = Callable[..., Any]


@dataclass(frozen=True)
class Call:
    """A model with its arguments, in the first form that it accepts."""

    model: Model
    args: tuple[Any, ...]
    kwargs: dict[str, Any]
    keeps_labels: bool = True  # pandas and xarray objects stay as they are
    in_jax: bool = False  # arrays can be indexed by a traced value, but cost compilations

    def __call__(self) -> Any:
        model, given = with_fresh_views(self.model), with_fresh_views((self.args, self.kwargs))
        args, kwargs = jax.tree.map(self._widen, given, is_leaf=is_series)
        return model(*args, **kwargs)

    def forms(self) -> Iterator["Call"]:
        has_labels = any(map(is_labelled, jax.tree.leaves((self.args, self.kwargs))))
        for keeps_labels in (True, False)[: 1 + has_labels]:
            for in_jax in (False, True):
                yield Call(self.model, self.args, self.kwargs, keeps_labels, in_jax)

    def _widen(self, leaf: Any) -> Any:
        if isinstance(leaf, jax.Array) and jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            return leaf
        if isinstance(leaf, jax.core.Tracer):
            return leaf.astype(float) if jnp.issubdtype(leaf.dtype, jnp.floating) else leaf
        if not (is_series(leaf) or (hasattr(leaf, "__array__") and np.ndim(leaf))):
            return leaf
        if is_labelled(leaf) and self.keeps_labels:
            return leaf
        array = np.asarray(leaf).view()
        if isinstance(leaf, np.ma.MaskedArray):
            array = np.ma.filled(leaf.astype(float), np.nan)
        array = array.astype(float, copy=False) if array.dtype.kind == "f" else array
        return jnp.asarray(array) if self.in_jax and array.dtype.kind in "fiub" else array


def is_labelled(item: Any) -> bool:
    return type(item).__module__.partition(".")[0] in ("pandas", "xarray")


def is_series(item: Any) -> bool:
    """A list of numbers is data, not a pytree of scalars."""
    return isinstance(item, list) and bool(item) and all(isinstance(v, int | float) for v in item)


@dataclass
class Survey:
    call: Call
    graph: Graph
    sites: dict[str, OuterSite]  # outside the scan, in order
    nodes: dict[str, Node]  # theirs
    deterministic: dict[str, Var]  # outside the scan
    step: StepReader | None
    scan: Node | None
    wrappings: dict[str, Wrapping]  # of the step's sites, with `Var` for arrays
    habits: tuple[Any, ...]
    is_bare: bool

    def value_of(self, name: str) -> Var:
        return self.nodes[name].outputs[0]


def survey(
    model: Model, args: Any, kwargs: Any, free_params: bool | Container[str] = False
) -> Survey:
    """`free_params` leaves each `numpyro.param` open too, or those that it names."""
    errors: list[Exception] = []
    for call in Call(model, args, kwargs).forms():
        try:
            with HANDLER_STACK, float64(), _explaining_tracers():
                return _trace(call, free_params)
        except Exception as error:  # any, since it is the user's code that rejects a form
            errors.append(error)
    raise max(errors, key=lambda error: (type(error) is DeclarationError, -errors.index(error)))


def _trace(call: Call, free_params: Any) -> Survey:
    step = StepReader()
    recorder: ModelRecorder = ModelRecorder(lambda s: step.read(s, recorder.sites), free_params)

    def run() -> Any:
        with recorder:
            call()
        recorder.finish()
        values = recorder.deterministic.items()
        arrays = {name: v for name, v in values if isinstance(v, jax.core.Tracer)}
        return arrays, {name: wrapping[1:] for name, wrapping in recorder.wrappings.items()}

    graph, (deterministic, wrapped) = Graph.of(run, inline=PLAIN_CALLS)
    scan = next((node for node in graph.nodes if node.primitive is scan_p), None)
    return Survey(
        call,
        graph,
        recorder.outer,
        {node.params["site"].name: node for node in graph.nodes if node.primitive is site_p},
        {name: deterministic[name] for name in recorder.deterministic if name in deterministic},
        step if scan else None,
        scan,
        {name: Wrapping(w.name, *wrapped[name]) for name, w in recorder.wrappings.items()},
        tuple(recorder.habits),
        recorder.is_bare,
    )


class _UntraceableError(DeclarationError, TypeError):
    pass


@contextmanager
def _explaining_tracers() -> Iterator[None]:
    errors = jax.errors
    try:
        yield
    except (
        errors.ConcretizationTypeError,
        errors.TracerArrayConversionError,
        errors.TracerIntegerConversionError,
    ) as error:
        raise _UntraceableError(
            "The model cannot be traced, as NUTS too would need. On sampled values and inside the "
            "step, use jnp.where in place of `if`, jax.numpy in place of NumPy, and index only JAX "
            f"arrays. JAX says: {str(error).splitlines()[0]}"
        ) from error

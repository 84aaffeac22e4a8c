"""What linearizing does to a model: nothing, an approximation, or the loss of a state from sight.

States that follow from the data count as constants, and so do discrete ones, which a switching
filter conditions on.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration
from cardiozoo.inference.declaration.dependence import (
    PRODUCTS,
    REARRANGEMENTS,
    affine_operands,
    facts_of_outputs,
)
from cardiozoo.inference.declaration.graph import Node
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.sites import Observation, Site

Form = Literal["constant", "affine", "exp", "curved"]  # "exp" is that of an affine function
Names = frozenset[str]

_KEEP_EXP = REARRANGEMENTS | set(
    "convert_element_type select_n gather dynamic_slice mul div neg sqrt rsqrt square integer_pow "
    "reduce_prod".split()
)
_STEPS = frozenset("floor ceil round sign stop_gradient".split())
_EVEN = frozenset("square cos cosh".split())
_ZERO_AT_ZERO = frozenset("sin tan tanh sinh asinh atan abs square expm1 log1p erf".split())


class Value(NamedTuple):
    form: Form = "constant"
    sources: Names = frozenset()  # sites, and old states by `_old`
    slopes: Names = frozenset()  # those that the linearization may keep
    is_zero: bool = False  # at the point of linearization
    cause: str = ""  # the operation that made it other than affine


class Flow(NamedTuple):
    states: dict[str, Any]
    reports: dict[str, Any]
    residuals: dict[str, Any]
    scales: dict[str, Any]
    others: dict[str, Any]  # parameters of the sites that are not built from noise
    log_jacobian: Any


class Linearity(NamedTuple):
    approximation: str | None  # why the linearized likelihood is not the model's
    unseen: str | None  # why the linearized likelihood leaves something out altogether
    logs: Names  # the states whose logarithms are linear, where they themselves are not
    curved: Names  # the states and reports that are not affine in the noise
    sets_a_variance: bool  # whether anything uncertain does


def find_linearity(
    declaration: Declaration,
    *,
    with_gaps: bool = False,
    by_derivatives: bool = True,
    given: Names = frozenset(),
) -> Linearity:
    """`with_gaps` takes observed values as uncertain too, and `given` these sites as certain."""
    leaves, tree = jax.tree.flatten(declaration)
    zeros = tuple(_is_zero(leaf) for leaf in leaves)
    return _find(tree, zeros, with_gaps, by_derivatives, given)


def without_slope(declaration: Declaration) -> str | None:
    """A site that reaches the data, but only through steps, whose slope is zero everywhere."""
    blank = jax.tree.map(lambda _: False, declaration)
    start, run = (
        _analysis(blank, is_step, False, True, frozenset(), False) for is_step in (False, True)
    )
    old = {v.name: frozenset([_old(v.name)]) for v in declaration.states}
    flows = start({}), run({name: Value("affine", own, own) for name, own in old.items()})
    step = flows[1]
    roots = [*step.residuals.values(), *(step.scales[n] for n in step.residuals)]
    roots += [*step.others.values(), step.log_jacobian]
    relevant, visible = (_behind(roots, field, flows, old) for field in ("sources", "slopes"))
    noise = (s.name for s in (*declaration.noise_sites, *declaration.initial.sites))
    return next((name for name in noise if name in relevant - visible), None)


def _behind(roots: list[Value], field: str, flows: tuple[Flow, Flow], states: Any) -> Names:
    """The `field` of the roots, followed back through the states over any number of steps."""
    found = frozenset[str]().union(*(getattr(value, field) for value in roots))
    for _ in states:
        reached = [flow.states[n] for n in states if _old(n) in found for flow in flows]
        found = found.union(*(getattr(value, field) for value in reached))
    return found


def _is_zero(value: Any) -> bool:
    is_number = isinstance(value, np.ndarray | np.generic | int | float) or (
        not isinstance(value, jax.core.Tracer) and jnp.issubdtype(value.dtype, jnp.number)
    )
    return is_number and not np.asarray(value).any()


def _old(state: str) -> str:
    return f"old {state}"


@lru_cache(maxsize=256)
def _find(tree: Any, zeros: Any, with_gaps: bool, by_derivatives: bool, given: Names) -> Linearity:
    declaration = jax.tree.unflatten(tree, zeros)
    start = _analysis(declaration, False, with_gaps, by_derivatives, given)({})
    run = _analysis(declaration, True, with_gaps, by_derivatives, given)
    continuous = [v.name for v in declaration.states if not v.is_discrete]
    forms, logs = {name: start.states[name].form for name in continuous}, frozenset[str]()
    while True:  # each state takes the first form that it gets
        uncertain = {name: form for name, form in forms.items() if form != "constant"}
        new = run({name: Value(form, frozenset([name])) for name, form in uncertain.items()}).states
        if forms == (forms := {name: new[name].form for name in forms} | uncertain):
            break
    step, relevant, visible = _sight(start, run, dict.fromkeys(uncertain, "affine"))
    remembered = frozenset(name for name in uncertain if _old(name) in relevant)
    approximation = _approximation(start, step, dict.fromkeys(remembered, "affine"))
    if approximation and any(uncertain[name] == "exp" for name in remembered):
        wanted = {name: "exp" if form == "exp" else "affine" for name, form in uncertain.items()}
        in_logs = _sight(start, run, wanted)[0]
        if not _approximation(start, in_logs, {name: wanted[name] for name in remembered}):
            logs = frozenset(name for name in remembered if wanted[name] == "exp")
    values = step.states | step.reports
    curved = frozenset(name for name, value in values.items() if value.form in ("exp", "curved"))
    noise = [s.name for s in (*declaration.noise_sites, *declaration.initial.sites)]
    sets_a_variance = any(scale.sources for scale in step.scales.values())
    lost = next((name for name in noise if name in relevant - visible), None)
    return Linearity(
        approximation, lost and _unseen(lost, start, step), logs, curved, sets_a_variance
    )


def _sight(
    start: Flow, run: Callable[..., Flow], forms: dict[str, Any]
) -> tuple[Flow, Names, Names]:
    """The step, what the data rest on, and what the linearized data rest on.

    A state's mean stays at zero if it starts there, the step keeps it there, and no datum moves it.
    """
    still = {name for name in forms if start.states[name].is_zero}
    while True:
        old = {n: frozenset([_old(n)]) for n in forms}
        step = run({n: Value(form, old[n], old[n], n in still) for n, form in forms.items()})
        behind = partial(_behind, flows=(start, step), states=forms)
        visible = behind([*step.residuals.values()], "slopes")
        seen = [step.scales[name] for name in step.residuals]
        roots = [*step.residuals.values(), *seen, *step.others.values(), *start.others.values()]
        kept = {
            name
            for name in still
            if step.states[name].is_zero
            and not visible & behind([Value(sources=old[name])], "sources")
        }
        if kept == still:
            return step, behind([*roots, step.log_jacobian], "sources"), visible
        still = kept


def _approximation(start: Flow, step: Flow, forms: dict[str, Any]) -> str | None:
    for flow in (step, start):
        for name, value in flow.others.items():
            if value.sources:
                return f"the odds of '{name}' are taken at the mean of the continuous states"
        for name, form in forms.items():
            if (value := flow.states[name]).form not in ("constant", form):
                return f"state '{name}' is linearized through {value.cause}"
    for name, value in step.residuals.items():
        if step.scales[name].sources:
            return f"the variance of '{name}' is taken at the mean of the states"
        if value.form not in ("constant", "affine"):
            return f"'{name}' is linearized through {value.cause}"
    return "a transform is taken at the mean of the states" if step.log_jacobian.sources else None


def _unseen(site: str, start: Flow, step: Flow) -> str:
    holders = {
        _old(n) for flow in (start, step) for n, v in flow.states.items() if site in v.slopes
    }
    for flow in (step, start):
        for role, uses in (("variance", flow.scales), ("odds", flow.others)):
            for name, value in uses.items():
                if value.sources & {site, *holders}:
                    return f"'{site}' reaches the data only through the {role} of '{name}'"
    return f"the data's slope in '{site}' is zero (a threshold, stop_gradient, a square at zero)"


def _analysis(
    declaration: Any,
    is_step: bool,
    with_gaps: bool,
    by_derivatives: bool,
    given: Names,
    at_zero: bool = True,
) -> Callable[[dict[str, Value]], Flow]:
    """A function from the old states' values to those of all that the start or a step computes."""
    program = declaration.transition if is_step else declaration.initial
    code, sites = program.code, program.sites

    def replay(constants: Any, x: Any, state: Any, drawn: Any) -> Flow:
        others = {}

        def otherwise(site: Site, distribution: Any, data: Observation | None) -> Array:
            others[site.name] = sum(
                jnp.sum(1.0 * leaf) for leaf in jax.tree.leaves((distribution, data))
            )
            return drawn[site.name]

        built = FromNoise({s.name: drawn[s.name] for s in sites if s.has_gaussian_form}, otherwise)

        def rule(site: Site, distribution: Any, data: Observation | None) -> Array:
            value = built(site, distribution, data)
            if site.name in given:
                return known[site.name]
            return value if data is None or with_gaps else data.value

        known = {site.name: drawn[_old(site.name)] for site in sites}
        inputs = [*(state[v.name] for v in declaration.states), *x] if is_step else []
        outputs = type(program)(constants, code).replay(rule, inputs)
        names = [v.name for v in (*declaration.states, *declaration.reports)]
        values, count = list(zip(names, outputs, strict=False)), len(declaration.states)
        parts = built.residuals, built.scales, {n: jnp.asarray(v) for n, v in others.items()}
        return Flow(dict(values[:count]), dict(values[count:]), *parts, built.log_jacobian)

    constants = [jax.ShapeDtypeStruct(*code.types[slot]) for slot in code.constants]
    x, state = (
        [v.abstract for v in declaration.inputs],
        {v.name: v.abstract for v in declaration.states},
    )
    drawn = {s.name: jax.ShapeDtypeStruct(s.noise_shape, s.dtype) for s in sites}
    drawn |= {_old(s.name): jax.ShapeDtypeStruct(s.shape, s.dtype) for s in sites}
    closed, shapes = jax.make_jaxpr(replay, return_shape=True)(constants, x, state, drawn)
    noise = dict.fromkeys(drawn, Value())
    for site in sites:
        own = frozenset([site.name])
        if site.observed and not with_gaps:
            noise[site.name] = Value(is_zero=site.has_gaussian_form)
        elif site.has_gaussian_form or site.is_flat:
            noise[site.name] = Value("affine", own, own, at_zero and not site.is_flat)

    def run(old: dict[str, Value]) -> Flow:
        seeds = [*(Value(is_zero=zero) for zero in program.constants), *[Value()] * len(x)]
        seeds += [
            *(old.get(name, Value()) for name in sorted(state)),
            *(noise[name] for name in sorted(noise)),
        ]
        values = facts_of_outputs(
            closed,
            seeds,
            lambda c: Value(is_zero=_is_zero(c)),
            partial(_rule, by_derivatives=by_derivatives),
            _named_as_called,
        )
        return jax.tree.unflatten(jax.tree.structure(shapes), values)

    return run


def _named_as_called(call: Node, operands: list[Value], value: Value) -> Value:
    """The user wrote `interp` or `odeint`, not the operations inside it."""
    name = str(call.params.get("name") or "").strip("_").removesuffix("_wrapper")
    is_new = value.cause and not any(operand.cause for operand in operands)
    return value._replace(cause=name) if is_new and name else value


def _rule(node: Node, operands: list[Value], by_derivatives: bool) -> Value:
    name, linear = node.name, operands[affine_operands(node)]
    is_power = name == "integer_pow" and node.params["y"] > 1
    if name in PRODUCTS:
        if any(operand.is_zero and not operand.sources for operand in operands):
            return Value(is_zero=True)
        is_zero = any(operand.is_zero for operand in operands)
        sloping = [
            own for own, other in zip(operands, operands[::-1], strict=True) if not other.is_zero
        ]
    elif linear and all(operand.is_zero and not operand.sources for operand in linear):
        return Value(is_zero=True)  # as in any row of a table of zeros
    else:
        keeps_zero = linear or (operands if name in _ZERO_AT_ZERO or is_power else [])
        is_zero = bool(keeps_zero) and all(operand.is_zero for operand in keeps_zero)
        is_step = name in _STEPS or not jnp.issubdtype(node.outputs[0].aval.dtype, jnp.inexact)
        is_even = name in _EVEN or (is_power and (by_derivatives or node.params["y"] % 2 == 0))
        is_level = (is_step and by_derivatives) or (is_even and operands[0].is_zero)
        sloping = [] if is_level else operands
    if not (varying := [operand for operand in operands if operand.sources]):
        return Value(is_zero=is_zero)
    form = _form(node, operands, varying)
    cause = next((operand.cause for operand in varying if operand.cause), "")
    return Value(
        form,
        frozenset().union(*(operand.sources for operand in varying)),
        frozenset().union(*(operand.slopes for operand in sloping)),
        is_zero,
        "" if form == "affine" else cause or ("a product" if name in PRODUCTS else name),
    )


def _form(node: Node, operands: list[Value], varying: list[Value]) -> Form:
    name, forms = node.name, {operand.form for operand in varying}
    if not jnp.issubdtype(node.outputs[0].aval.dtype, jnp.inexact):
        return "curved"
    if forms == {"affine"}:
        if name in ("exp", "exp2") or (name == "pow" and not operands[0].sources):
            return "exp"
        linear = [operand for operand in operands[affine_operands(node)] if operand.sources]
        is_affine = len(linear) == len(varying) and (name not in PRODUCTS or len(varying) == 1)
        return "affine" if is_affine else "curved"
    if forms == {"exp"} and name in ("log", "log2"):
        return "affine"
    is_kept = name in _KEEP_EXP or (name == "pow" and not operands[1].sources)
    return "exp" if forms == {"exp"} and is_kept else "curved"

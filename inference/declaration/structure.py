"""Finds which states are linear-Gaussian given the others, from the traced program alone."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from math import prod
from typing import Any, NamedTuple

import jax

from cardiozoo.inference.declaration.declaration import Declaration
from cardiozoo.inference.declaration.dependence import Dependence, dependence
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.sites import Observation, Site


class Source(NamedTuple):
    role: str  # "state", "noise" (built from Gaussian noise) or "value" (any other site)
    name: str
    size: int


@dataclass(frozen=True)
class Structure:
    """What `describe` found. `linear`, `nonlinear` and `discrete` split the states by name."""

    linear: tuple[str, ...]
    nonlinear: tuple[str, ...]
    discrete: tuple[str, ...]
    linear_noise: frozenset[str]  # Gaussian sites that a Kalman filter over `linear` integrates out
    reasons: dict[str, str]  # why each nonlinear state is not linear
    parents: dict[str, frozenset[str]]  # per state and site: the old states and sites it rests on


class _Flow(NamedTuple):
    """Dependence of everything that one replay computes."""

    states: dict[str, Dependence]
    residuals: dict[str, Dependence]
    scales: dict[str, Dependence]
    others: dict[str, Dependence]  # parameters of the sites that are not built from noise
    log_jacobian: Dependence


_found: dict[Any, Structure] = {}


def find_structure(declaration: Declaration, sampled: Iterable[str] = ()) -> Structure:
    """The largest linear part that leaves out the states in `sampled`."""
    key = jax.tree.structure(declaration), frozenset(sampled)
    if key not in _found:
        _found[key] = _find(declaration, key[1])
    return _found[key]


def _find(declaration: Declaration, sampled: frozenset[str]) -> Structure:
    states = {v.name: Source("state", v.name, prod(v.shape)) for v in declaration.states}
    step, start = _step_flow(declaration), _start_flow(declaration)
    sites = (*declaration.initial.sites, *declaration.transition.sites)
    excluded: dict[Source, str] = {}
    for v in declaration.states:
        if v.is_discrete or v.is_angle or v.name in sampled:
            reason = "discrete" if v.is_discrete else "an angle" if v.is_angle else "sampled"
            excluded[states[v.name]] = f"it is {reason}"
    excluded |= {_source(site): "" for site in sites if site.kind != "gaussian"}
    discrete_sites = {_source(site) for site in sites if site.kind == "discrete"}
    while found := (
        _violations(step, states, excluded)
        or _violations(start, states, excluded)
        or _smaller_factor([step, start], excluded)
        or _without_gaussian_noise(step, states, excluded, discrete_sites)
    ):
        excluded |= found

    discrete = tuple(v.name for v in declaration.states if v.is_discrete)
    nonlinear = tuple(n for n, s in states.items() if s in excluded and n not in discrete)
    parents = {
        name: frozenset(source.name for source in flow.sources)
        for name, flow in (step.others | step.residuals | step.states).items()
    }
    return Structure(
        linear=tuple(name for name, source in states.items() if source not in excluded),
        nonlinear=nonlinear,
        discrete=discrete,
        linear_noise=frozenset(site.name for site in sites if _source(site) not in excluded),
        reasons={name: excluded[states[name]] for name in nonlinear},
        parents=parents,
    )


def _violations(
    flow: _Flow, states: dict[str, Source], excluded: dict[Source, str]
) -> dict[Source, str]:
    found: dict[Source, str] = {}
    for name, use in flow.scales.items():
        found |= dict.fromkeys(use.sources, f"it sets the variance of '{name}'")
    found |= dict.fromkeys(flow.log_jacobian.sources, "it sets an observation's transform")
    for name, use in flow.others.items():
        found |= dict.fromkeys(use.sources, f"it drives '{name}', which is not Gaussian")
    for name, use in flow.states.items():
        if states[name] in excluded:
            found |= dict.fromkeys(use.sources, f"it drives '{name}', which is not linear")
    for name, use in (*flow.states.items(), *flow.residuals.items()):
        found |= {s: f"it reaches '{name}' through {op}" for s, op in sorted(use.bent)}
    return {source: reason for source, reason in found.items() if source not in excluded}


def _smaller_factor(flows: list[_Flow], excluded: dict[Source, str]) -> dict[Source, str]:
    """Of two unknowns that multiply, only one can be linear: keep the one with more states."""

    def worth(side: frozenset[Source]) -> tuple[int, int, list[Source]]:
        in_states = sum(source.size for source in side if source.role == "state")
        return in_states, sum(source.size for source in side), sorted(side)

    uses = [use for flow in flows for use in (*flow.states.values(), *flow.residuals.values())]
    pairs = [[side.difference(excluded) for side in pair] for use in uses for pair in use.products]
    ranked = [sorted(pair, key=worth) for pair in pairs if all(pair)]
    if not ranked:
        return {}
    smaller, larger = min(ranked, key=lambda pair: (worth(pair[0]), worth(pair[1])))
    return dict.fromkeys(smaller, f"it multiplies '{min(larger).name}'")


def _without_gaussian_noise(
    flow: _Flow, states: dict[str, Source], excluded: dict[Source, str], discrete: set[Source]
) -> dict[Source, str]:
    """States moved by continuous noise, none of which enters as a Gaussian."""
    found = {}
    for name, use in flow.states.items():
        noise = sorted(s for s in use.sources - discrete if s.role != "state")
        is_gaussian = any(source not in excluded for source in use.sources - {states[name]})
        if noise and not is_gaussian and states[name] not in excluded:
            found[states[name]] = f"its noise '{noise[0].name}' is not linear-Gaussian"
    return found


def _source(site: Site) -> Source:
    return Source("noise" if site.has_gaussian_form else "value", site.name, prod(site.shape))


def _step_flow(declaration: Declaration) -> _Flow:
    def run(model: Declaration, state: Any, x: Any, rule: FromNoise) -> Any:
        return model.step(state, x, rule)[0]

    return _flow(declaration, declaration.transition.sites, run)


def _start_flow(declaration: Declaration) -> _Flow:
    return _flow(declaration, declaration.initial.sites, lambda model, _, __, r: model.start(r))


def _flow(declaration: Declaration, sites: tuple[Site, ...], run: Callable[..., Any]) -> _Flow:
    def replay(model: Declaration, x: Any, state: Any, drawn: Any) -> _Flow:
        others = {}

        def given(site: Site, distribution: Any, data: Observation | None) -> Any:
            others[site.name] = jax.tree.leaves((distribution, data))
            return drawn[site.name]

        rule = FromNoise({s.name: drawn[s.name] for s in sites if s.has_gaussian_form}, given)
        new = run(model, state, x, rule)
        return _Flow(new, rule.residuals, rule.scales, others, rule.log_jacobian)  # type: ignore[arg-type]

    state = {v.name: v.abstract for v in declaration.states}
    drawn = {s.name: jax.ShapeDtypeStruct(s.noise_shape, s.dtype) for s in sites}
    fixed = declaration, [v.abstract for v in declaration.inputs]
    closed, shapes = jax.make_jaxpr(replay, return_shape=True)(*fixed, state, drawn)
    labels: list[Source | None] = [None] * len(jax.tree.leaves(fixed))
    labels += [Source("state", name, prod(state[name].shape)) for name in sorted(state)]
    labels += [_source(site) for site in sorted(sites, key=lambda site: site.name)]
    flow = jax.tree.unflatten(jax.tree.structure(shapes), dependence(closed, labels))
    merged = {
        name: Dependence(frozenset().union(*(leaf.sources for leaf in leaves)))
        for name, leaves in flow.others.items()
    }
    return flow._replace(others=merged)

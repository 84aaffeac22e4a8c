"""Splits a declaration in two: the odds of its discrete sites, and what remains given them."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values, Variable
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.program import Choose, Program
from cardiozoo.inference.declaration.sites import Observation, Site, tempered, unwrap
from cardiozoo.inference.kalman.kernel import Scored


class Odds(NamedTuple):
    log_prior: Array  # of each element of the discrete sites
    log_likelihood: Array  # of the observed sites that need no Kalman update
    mode: Array  # the discrete states that result


def discrete_states(declaration: Declaration) -> list[Variable]:
    return [v for v in declaration.states if v.is_discrete]


def discrete_sites(program: Program) -> list[Site]:
    return [site for site in program.sites if site.kind == "discrete" and not site.observed]


def has_gaussian_part(declaration: Declaration) -> bool:
    """Without one the model is a hidden Markov model, and needs no Kalman filter."""
    noise = any(site.kind != "discrete" for site in declaration.noise_sites)
    return noise or bool(declaration.reports) or not all(v.is_discrete for v in declaration.states)


def start_odds(declaration: Declaration, choice: Array) -> Odds:
    rule = _Weigh(declaration, declaration.initial, choice)
    return rule.odds(declaration.start(rule))


def step_odds(declaration: Declaration, mode: Array, choice: Array, mean: Array, x: Any) -> Odds:
    """Probabilities that depend on continuous states are taken at their `mean`."""
    state = Layout.of(v for v in declaration.states if not v.is_discrete).unpack(mean)
    rule = _Weigh(declaration, declaration.transition, choice)
    return rule.odds(declaration.step(state | _mode_values(declaration, mode), x, rule)[0])


def given(
    declaration: Declaration, *, first: Any = None, mode: Any = None, choice: Any = None
) -> Declaration:
    """The Gaussian part alone: of the start, given its discrete sites' values `first`, and of a
    step from the discrete states `mode`, given its discrete sites' values `choice`."""
    states = declaration.states
    known = {} if mode is None else _mode_values(declaration, mode)
    fixed = {i: known.get(v.name) for i, v in enumerate(states) if v.is_discrete}
    initial, transition = declaration.initial, declaration.transition
    return replace(
        declaration,
        initial=_Given(initial.constants, initial.code, first, fixed, False),
        transition=_Given(transition.constants, transition.code, choice, fixed, True),
        states=tuple(v for v in states if not v.is_discrete),
    )


@dataclass(frozen=True)
class _Given(Program):
    """A program without its discrete sites and states."""

    choice: Any
    fixed: dict[int, Any]  # by place among the states
    is_step: bool

    @property
    def sites(self) -> tuple[Site, ...]:
        return tuple(site for site in super().sites if site.has_gaussian_form)

    def replay(self, choose: Choose, inputs: Any = (), pinned: Any = None) -> list[Any]:
        whole, inputs = Program(self.constants, self.code), list(inputs)
        chosen = Layout.of(discrete_sites(whole)).unpack(self.choice)
        if self.is_step:
            for place, value in self.fixed.items():
                inputs.insert(place, value)

        def rule(site: Site, distribution: Any, data: Observation | None) -> Array:
            if site.has_gaussian_form:
                return choose(site, distribution, data)
            return chosen[site.name] if data is None else jnp.where(data.present, data.value, 0.0)

        return [
            v
            for place, v in enumerate(whole.replay(rule, inputs, pinned))
            if place not in self.fixed
        ]


class _Weigh(Scored):
    """A rule that gives the discrete sites their `choice` and the continuous ones no noise."""

    def __init__(self, declaration: Declaration, program: Program, choice: Array) -> None:
        self._states = Layout.of(discrete_states(declaration))
        self._chosen = Layout.of(discrete_sites(program)).unpack(choice)
        self._is_updated = has_gaussian_part(declaration)
        self._log_priors = [jnp.zeros(0)]
        super().__init__(declaration)

    def __call__(self, site: Site, distribution: Any, data: Observation | None) -> Array:
        if site.name in self._chosen:
            self._log_priors.append(_log_mass(distribution, self._chosen[site.name]).ravel())
            return self._chosen[site.name]
        if data is None or (site.has_gaussian_form and self._is_updated):
            return FromNoise({site.name: jnp.zeros(site.noise_shape)})(site, distribution, data)
        return super().__call__(site, distribution, data)

    def density(self, site: Site, distribution: Any, data: Observation) -> Array:
        if not isinstance(unwrap(distribution), dist.CategoricalProbs | dist.BernoulliProbs):
            return super().density(site, distribution, data)
        masses = _log_mass(distribution, jnp.where(data.present, data.value, 0.0).astype(int))
        return tempered(jnp.where(data.present, masses, 0.0), data).sum()

    def odds(self, state: Values) -> Odds:
        log_prior = jnp.concatenate(self._log_priors)
        return Odds(log_prior, self.log_likelihood, self._states.pack(state, int))


def _log_mass(distribution: Any, value: Array) -> Array:
    """Exactly −∞, with a zero gradient, for a zero probability; NumPyro's own is neither."""
    inner = unwrap(distribution)
    if isinstance(inner, dist.CategoricalProbs):
        probs = jnp.broadcast_to(inner.probs, (*value.shape, inner.probs.shape[-1]))
        mass = jnp.take_along_axis(probs, value[..., None], -1)[..., 0]
    elif isinstance(inner, dist.BernoulliProbs):
        mass = jnp.where(value > 0, inner.probs, 1 - inner.probs)
    else:
        return jnp.where(inner.support(value), inner.log_prob(value), -jnp.inf)
    return jnp.where(mass == 0, -jnp.inf, jnp.log(jnp.where(mass == 0, 1.0, mass)))


def _mode_values(declaration: Declaration, mode: Array) -> Values:
    states = discrete_states(declaration)
    values = Layout.of(states).unpack(mode)
    return {v.name: values[v.name].astype(v.dtype) for v in states}

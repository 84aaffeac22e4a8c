"""One particle: changepoints and marks, and a Kalman filter given them (Bunch §6.1, §6.2)."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Values
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.sites import Observation, Site, log_likelihood, unwrap
from cardiozoo.inference.linalg import gram, matmul, matvec
from cardiozoo.inference.particle.randomness import Sampled
from cardiozoo.inference.speed.lanes import stored
from cardiozoo.inference.variable_rate.plan import Plan


class Particle(NamedTuple):
    values: Values  # the states that are not linear
    mean: Values
    covariance: Any  # (n, n); a sketch, which neglects correlations, has variances by state


class Timing(NamedTuple):
    """A proposal for the changepoint site."""

    fraction: Array  # of the step that passes before the changepoint; 1 if there is none
    log_ratio: Array  # the prior over the proposal
    log_none: Array  # the prior probability of no changepoint


class Proposal(NamedTuple):
    timing: Callable[[Any], Timing]  # from the changepoint site's distribution
    mark: Callable[[Site, Any], Array]  # a value from the prior of any other site


class Move(NamedTuple):
    particle: Particle
    log_weight: Array
    timing: Timing
    sites: Values  # the latent sites that are not integrated out
    reports: Values  # the means of the deterministic sites
    report_variance: Array  # of those in `Plan.reports`


class _Pending(NamedTuple):
    """The work on the covariance, put off until the discrete sites are drawn."""

    factor: Any  # the transition matrix, or its diagonal
    added: Any  # likewise, the noise's covariance
    cross: Values  # (channels, ...): the residuals' covariance with the new states
    whitener: list[Array]  # combinations of the residuals that are independent and standard
    white: list[Array]  # and their values


def first_particle(
    plan: Plan, declaration: Declaration, randomness: Values
) -> tuple[Particle, Values]:
    """A particle from the prior, and the values of the sites that were drawn for it."""

    def start(noise: Array) -> tuple[Array, tuple[Values, Values]]:
        prior = Sampled(randomness)
        state = declaration.start(FromNoise(plan.first_noise.unpack(noise), prior))
        return plan.linear.pack(state), (state, prior.values)

    factor, (state, sites) = jax.jacfwd(start, has_aux=True)(jnp.zeros(plan.first_noise.size))
    mean = {name: state[name] for name, _ in plan.linear.shapes}
    return Particle(_nonlinear(plan, state), mean, gram(factor, factor)), sites


def advance(
    plan: Plan,
    declaration: Declaration,
    particle: Particle,
    x: Any,
    proposal: Proposal,
    uniform: Array | None,
) -> Move:
    """One step, with the discrete sites from their optimal proposal (29) and the weight (30).

    `uniform` draws them; None takes the most probable. Whatever does not depend on them, `vmap`
    computes once: with luck, everything that is as large as the linear state.
    """
    given = partial(_given_case, plan, declaration, particle, x, proposal)
    if not plan.enumerated:
        return _apply(plan, particle.covariance, *given(jnp.zeros(0, int)))
    options = jax.vmap(given)(jnp.asarray(plan.cases))
    scores = options[0].log_weight
    top = jnp.maximum(scores.max(), -1e300)
    below = matvec(jnp.tri(len(scores)), jnp.exp(scores - top))
    chosen = scores.argmax() if uniform is None else (below[:-1] <= uniform * below[-1]).sum()
    chosen = stored(chosen.astype(jnp.int32))
    move, pending = jax.tree.map(lambda leaf: lax.select_n(chosen, *leaf), options)
    move = move._replace(log_weight=top + jnp.log(below[-1]))
    return _apply(plan, particle.covariance, move, pending)


def _given_case(
    plan: Plan,
    declaration: Declaration,
    particle: Particle,
    x: Any,
    proposal: Proposal,
    case: Array,
) -> tuple[Move, _Pending]:
    fixed = {name: case[i] for i, (name, _) in enumerate(plan.enumerated)}
    is_full = not isinstance(particle.covariance, dict)  # a sketch reports nothing

    def step(linear: Values, noise: Values) -> tuple[tuple[Values, Array], Any]:
        terms, timings, sites = [], [], {}

        def choose(site: Site, distribution: Any, data: Observation | None) -> Array:
            if data is not None:
                terms.append(log_likelihood(site, distribution, data))
                sites[site.name] = jnp.where(
                    data.present, data.value, proposal.mark(site, distribution)
                )
            elif site.name == plan.changepoint:
                timings.append(timing := proposal.timing(unwrap(distribution)))
                terms.append(timing.log_ratio)
                sites[site.name] = timing.fraction * unwrap(distribution).horizon
            elif site.name in fixed:
                terms.append(unwrap(distribution).log_prob(fixed[site.name]))
                sites[site.name] = fixed[site.name]
            else:
                sites[site.name] = proposal.mark(site, distribution)
            return sites[site.name]

        rule = FromNoise(noise, choose)
        state, reports = declaration.step(particle.values | linear, x, rule)
        rows = [plan.channels.pack(rule.residuals), *[plan.reports.pack(reports)] * is_full]
        present, log_weight = plan.channels.pack(rule.present, bool), sum(terms) + rule.log_jacobian
        extra = _nonlinear(plan, state), reports, present, log_weight, timings[0], sites
        return ({name: state[name] for name in linear}, jnp.concatenate(rows)), extra

    # States and sites stay apart wherever they can: XLA does not vectorize across a concatenation.
    still, quiet = _filled(plan.linear), _filled(plan.noise)
    (mean, rows), push, extra = jax.linearize(step, particle.mean, quiet, has_aux=True)
    values, reports, present, log_weight, timing, sites = extra
    pull = jax.linear_transpose(lambda *causes: push(*causes)[1], still, quiet)
    on_state, on_noise = jax.tree.map(stored, jax.vmap(pull)(jnp.eye(len(rows))))
    if is_full:
        packed = stored(_pack_rows(plan.linear, on_state, len(rows)))
        spread = plan.linear.unpack(stored(matmul(packed, particle.covariance)))
    else:
        spread = jax.tree.map(jnp.multiply, on_state, particle.covariance)
    joint = _gram(spread, on_state, len(rows)) + _gram(on_noise, on_noise, len(rows))
    channels = plan.channels.size
    tangents = jax.tree.map(lambda a: a[:channels], (spread, on_noise))
    cross = jax.vmap(push, axis_size=channels)(*tangents)[0]

    mixing, whitener, white = jnp.eye(channels), [], []
    for i in range(channels):  # (25), one channel at a time
        variance = jnp.where(present[i], joint[i, i], 1.0)
        weight = jnp.where(present[i], lax.rsqrt(variance), 0.0)
        gain = joint[i] * weight
        whitener.append(mixing[i] * weight)
        white.append(rows[i] * weight)
        rows, joint = rows - gain * white[i], joint - gain[:, None] * gain
        mixing -= gain[:channels, None] * whitener[i]
        log_weight -= jnp.where(present[i], white[i] ** 2 + jnp.log(2 * jnp.pi * variance), 0) / 2
    if is_full:
        reports |= plan.reports.unpack(rows[channels:])

    move = Move(
        Particle(values, mean, None), log_weight, timing, sites, reports, diagonal(joint)[channels:]
    )
    factor, added = _transition(plan, lambda *causes: push(*causes)[0])
    return move, _Pending(factor, added, cross, whitener, white)


def _transition(plan: Plan, push: Callable[[Values, Values], Values]) -> tuple[Any, Any]:
    """The transition matrix and the noise's covariance; or their diagonals, by state."""
    still, quiet = _filled(plan.linear), _filled(plan.noise)
    if plan.diagonal:  # each state has its own sites, so one push reads off all
        loadings = [push(still, quiet | {name: zero + 1}) for name, zero in quiet.items()]
        added = jax.tree.map(lambda *parts: sum(part**2 for part in parts), still, *loadings)
        return push(_filled(plan.linear, 1.0), quiet), added

    def packed(state: Array, noise: Array) -> Array:
        return plan.linear.pack(push(plan.linear.unpack(state), plan.noise.unpack(noise)))

    factor, loading = jax.jacfwd(packed, (0, 1))(plan.linear.pack(still), plan.noise.pack(quiet))
    return factor, gram(loading, loading)


def _apply(plan: Plan, covariance: Any, move: Move, pending: _Pending) -> Move:
    """(26), (27): the Kalman filter's prediction and update."""
    (factor, added), pack = pending[:2], plan.linear.pack
    mean, is_full = move.particle.mean, not isinstance(covariance, dict)
    if plan.diagonal and is_full:
        factor, added = stored(pack(factor)), stored(pack(added))
        covariance = factor[:, None] * factor * covariance + np.eye(len(added)) * added
    elif plan.diagonal:
        covariance = jax.tree.map(lambda a, p, q: a * a * p + q, factor, covariance, added)
    elif is_full:
        covariance = gram(stored(matmul(stored(factor), covariance)), factor) + added
    else:
        covariance = plan.linear.unpack(matvec(factor**2, pack(covariance)) + diagonal(added))
    for row, white in zip(pending.whitener, pending.white, strict=True):
        row, white = stored(row), stored(white)
        gain = {name: matvec(jnp.moveaxis(c, 0, -1), row) for name, c in pending.cross.items()}
        mean = {name: mean[name] - gain[name] * white for name in mean}
        if is_full:
            covariance -= (column := stored(pack(gain)))[:, None] * column
        else:
            covariance = {name: covariance[name] - gain[name] ** 2 for name in mean}
    return move._replace(particle=Particle(move.particle.values, mean, covariance))


def _filled(layout: Layout, value: float = 0.0) -> Values:
    return {name: jnp.full(shape, value, float) for name, shape in layout.shapes}


def _pack_rows(layout: Layout, rows: Values, count: int) -> Array:
    return jax.vmap(layout.pack, axis_size=count)(rows)


def _gram(left: Values, right: Values, count: int) -> Array:
    """`gram` of two sets of `count` rows whose columns are split by name."""
    products = (
        gram(
            *(side[name].reshape(count, side[name].size // max(count, 1)) for side in (left, right))
        )
        for name in left
    )
    return sum(map(stored, products), jnp.zeros((count, count)))


def _nonlinear(plan: Plan, state: Values) -> Values:
    return {name: value for name, value in state.items() if name not in dict(plan.linear.shapes)}


def diagonal(matrix: Array) -> Array:
    return matrix.ravel()[:: len(matrix) + 1]

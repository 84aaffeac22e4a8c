"""The Laplace approximation as a particle proposal: the ψ-APF of Vihola, Helske & Franks (2020).

Particles draw their noise from the approximation, and are weighed with its look-ahead ψ to all
later data. The weights vary only as far as the model is not linear and Gaussian.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from cardiozoo.inference.declaration.declaration import Layout, Reading, Values
from cardiozoo.inference.draws import Paths, Replicated, replicate
from cardiozoo.inference.laplace.expansion import Later, Policy
from cardiozoo.inference.laplace.mode import Mode
from cardiozoo.inference.laplace.stage import LOG_ROOT_TURN, Stage, log_normal
from cardiozoo.inference.particle.loop import Cloud, ParticleKernel, Selection, Step
from cardiozoo.inference.particle.motion import Move, Particle, alive
from cardiozoo.inference.particle.schemes import Bootstrap
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.particle.sweep import Swept, sweep
from cardiozoo.inference.speed.storing import computed_once


class _Guide(NamedTuple):
    policy: Policy
    log_volume: Array
    before: Later
    after: Later


@dataclass(frozen=True)
class _Twisted(Bootstrap):
    def begin(self, step: Step) -> tuple[Cloud, Values]:
        moves = _moves(step, jnp.zeros((0, step.size)))
        return step.cloud(moves.particle, alive(moves.log_likelihood)), moves.sites

    def propose(self, step: Step, selection: Selection) -> tuple[Move, Any]:
        return _moves(step, selection.particles.state["all"]), None


def _moves(step: Step, states: Array) -> Move:
    stage, (policy, log_volume, before, after) = Stage(step.declaration, step.x), step.guide

    def one(old: Array, draw: Array) -> Move:
        offset = stage.offset(old, policy.point.old)
        noise = policy.noise(offset, draw)
        new, cost, _, _ = stage(old, noise)
        log_proposal = log_normal(draw) + len(draw) * LOG_ROOT_TURN - log_volume
        twist = before.at(offset) - after.at(stage.offset(new, policy.point.new))
        sites, log_potential = {"old": old, "noise": noise}, twist - cost - log_proposal
        return Move(Particle({"all": new}, None), {}, {}, sites, jnp.zeros(()), log_potential)

    # Opposite draws cancel the weights' odd terms, which are the largest.
    draws = step.words.normal((stage.noise.size, -(-step.size // 2)))
    paired = jnp.stack([draws, -draws], axis=2).reshape(len(draws), -1)
    moves = step.each(one, states, computed_once(paired[:, : step.size]))
    return moves._replace(log_likelihood=computed_once(moves.log_likelihood))


def twisted_sweep(key: Array, reading: Reading, mode: Mode, count: int) -> Swept:
    (first, steps), laters = mode.policy, mode.laters
    afters = jax.tree.map(lambda a: jnp.concatenate([a[1:], jnp.zeros_like(a[:1])]), laters)
    nothing, earliest = Later(jnp.zeros(0), jnp.zeros((0, 0))), Later(*(a[0] for a in laters))
    guides = (
        _Guide(first, first.log_volume, nothing, earliest),
        _Guide(steps, jax.vmap(lambda own: own.log_volume)(steps), laters, afters),
    )
    kernel = ParticleKernel(
        Split.sampling_all(reading.declaration), _Twisted("systematic", 0.5), count
    )
    swept = sweep(kernel, key, reading, guides)
    return swept._replace(log_evidence=jnp.where(mode.is_found, swept.log_evidence, jnp.nan))


def twisted_draw(key: Array, reading: Reading, mode: Mode, count: int) -> tuple[Replicated, Array]:
    """One path, and the unbiased evidence that is its weight."""
    (first, steps), log_evidence, _ = twisted_sweep(key, reading, mode, count)
    declaration = reading.declaration
    outcomes = jax.vmap(lambda x, own: Stage(declaration, x)(**own))(reading.xs, steps)
    start = {name: value[None] for name, value in Stage(declaration)(**first).sites.items()}
    previous = Layout.of(declaration.states).unpack(steps["old"])
    paths = jax.tree.map(
        lambda array: array[:, None], Paths(outcomes.values, previous, outcomes.sites, start)
    )
    return replicate(jax.random.fold_in(key, 1), reading, paths, ()), log_evidence

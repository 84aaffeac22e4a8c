"""Viterbi's search over particles (Godsill, Doucet & West 2001; Kim, Holmstrom & McNames 2015).

Every particle is a path that the model can take, scored by its exact log density. Nothing is
resampled: each step draws candidates, and selects for each the ancestor that suits it best.
"""

from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from cardiozoo.inference.declaration.declaration import Values
from cardiozoo.inference.particle.joining import Candidate, joining_rule
from cardiozoo.inference.particle.loop import Cloud, Scheme, Selection, Step
from cardiozoo.inference.particle.motion import Move, Particle, alive, move, move_sampled
from cardiozoo.inference.particle.randomness import Sampled
from cardiozoo.inference.speed.fastmath import row_argmax
from cardiozoo.inference.speed.lanes import take
from cardiozoo.inference.speed.storing import stored

_BEAM = 8.0  # a follower this far below the best log density moves to a better survivor


@dataclass(frozen=True)
class Viterbi(Scheme):
    """Its memory holds the scouts: states that roam under the prior, whatever the survivors do."""

    scouts: int
    optimal: bool  # whether the likelihood has a say in the choice of ancestor
    has_evidence: ClassVar[bool] = False
    seeks_best: ClassVar[bool] = True

    def first(self, cloud: Cloud, log_priors: Array) -> Cloud:
        return cloud._replace(log_weights=log_priors, memory=cloud.particles.state)

    def select(self, step: Step, cloud: Cloud) -> Selection:
        split, declaration, x = step[:3]

        def draw(state: Values, randomness: Values) -> Values:
            return move_sampled(split, declaration, state, x, Sampled(randomness))

        def scores_of(candidate: Candidate) -> Array:
            def through(ancestor: Particle, so_far: Array) -> Array:
                rule = joining_rule(split, declaration, ancestor.state, x, candidate, final=False)
                if self.optimal:
                    joined = move(split, declaration, ancestor, x, rule)
                    return so_far + joined.log_likelihood + joined.log_prior
                move_sampled(split, declaration, ancestor.state, x, rule)
                return so_far + rule.notes().log_prior  # Kim's (10)

            return step.each(through, cloud.particles, cloud.log_weights)

        origins, randomness = self._origins(step, cloud), step.randomness()
        candidates = Candidate(
            jax.tree.map(stored, step.each(draw, origins, randomness)), randomness
        )
        ancestors = row_argmax(alive(jax.vmap(scores_of, -1, axis_size=step.size)(candidates)))
        particles, log_weights = take(cloud[:2], ancestors)
        return Selection(particles, log_weights, ancestors, candidates)

    def propose(self, step: Step, selection: Selection) -> tuple[Move, Values]:
        split, declaration, x = step[:3]

        def join(candidate: Candidate, ancestor: Particle) -> Move:
            rule = joining_rule(split, declaration, ancestor.state, x, candidate, final=True)
            return move(split, declaration, ancestor, x, rule)

        candidates = selection.candidates
        return step.each(join, candidates, selection.particles), candidates.state

    def log_potential(self, moves: Move) -> Array:
        return alive(moves.log_prior + moves.log_likelihood)

    def _origins(self, step: Step, cloud: Cloud) -> Values:
        """The states that candidates are drawn from: the scouts, then survivors near the best."""
        if self.scouts == step.size:
            return cloud.memory
        near = cloud.log_weights >= cloud.log_weights.max() - _BEAM
        rivals = (step.words.uniform((step.size,)) * step.size).astype(int)
        better = jnp.where(take(near, rivals), rivals, cloud.log_weights.argmax())
        leaders = jnp.where(near, jnp.arange(step.size), better)[self.scouts :]
        return jax.tree.map(
            lambda scouts, rest: jnp.concatenate([scouts[..., : self.scouts], rest], axis=-1),
            cloud.memory,
            take(cloud.particles.state, leaders),
        )

"""Viterbi's search over particles (Godsill, Doucet & West 2001; Kim, Holmstrom & McNames 2015).

Every survivor is a path that the model can take, scored by its exact log density. Nothing is
resampled: each step draws candidates, and joins each to the survivor that suits it best.
"""

from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Values
from cardiozoo.inference.particle.joining import Candidate, joining_rule
from cardiozoo.inference.particle.kernel import Lineage, alive, first_particles
from cardiozoo.inference.particle.motion import Move, Particle, move, move_sampled
from cardiozoo.inference.particle.randomness import Sampled, Stream
from cardiozoo.inference.particle.resampling import normalized
from cardiozoo.inference.particle.split import Split
from cardiozoo.inference.particle.summary import Record, cloud_of, estimate
from cardiozoo.inference.speed.lanes import each_particle, stored, take

_BEAM = 8.0  # a follower this far below the best log density moves to a better survivor


class Trellis(NamedTuple):
    survivors: Particle
    log_weights: Array  # each survivor's log density, less the best one's
    scouts: Values  # states that roam under the prior, whatever the survivors do
    position: Array


@dataclass(frozen=True)
class ViterbiKernel:
    split: Split
    count: int
    scouts: int
    optimal: bool  # whether the likelihood has a say in the choice of ancestor
    beta: float | None = None
    keep_particles: bool = False

    def start(self, declaration: Declaration, key: Array) -> Trellis:
        return self.first(declaration, key)[0]

    def __call__(self, declaration: Declaration, trellis: Trellis, x: Any) -> tuple[Trellis, Any]:
        return self.advance(declaration, trellis, x)[:2]

    def first(self, declaration: Declaration, key: Array) -> tuple[Trellis, Values]:
        stream, adaptive = Stream.of(key), self.beta is not None
        survivors, sites, scores = first_particles(
            self.split, declaration, stream, self.count, adaptive
        )
        return Trellis(survivors, scores, survivors.state, stream.position), sites

    def advance(
        self, declaration: Declaration, trellis: Trellis, x: Any
    ) -> tuple[Trellis, Record, Lineage]:
        stream, split = Stream(trellis.position), self.split

        def propose(state: Values, randomness: Values) -> Values:
            return move_sampled(split, declaration, state, x, Sampled(randomness))

        def join(candidate: Candidate, ancestor: Particle, final: bool = True) -> Move:
            rule = joining_rule(split, declaration, ancestor.state, x, candidate, final)
            return move(split, declaration, ancestor, x, rule, self.beta)

        def scores_of(candidate: Candidate) -> Array:
            def through(ancestor: Particle, so_far: Array) -> Array:
                if self.optimal:
                    joined = join(candidate, ancestor, final=False)
                    return so_far + joined.log_likelihood + joined.log_prior
                rule = joining_rule(split, declaration, ancestor.state, x, candidate, final=False)
                move_sampled(split, declaration, ancestor.state, x, rule)
                return so_far + rule.log_prior  # Kim's (10)

            return each_particle(through, self.count)(trellis.survivors, trellis.log_weights)

        origins = self._origins(trellis, stream)
        randomness = stream.for_sites(split.sampled, self.count)
        states = each_particle(propose, self.count)(origins, randomness)
        candidates = Candidate(jax.tree.map(stored, states), randomness)
        ancestors = _best(jax.vmap(scores_of, -1, axis_size=self.count)(candidates))
        moves = each_particle(join, self.count)(candidates, take(trellis.survivors, ancestors))

        scores = take(trellis.log_weights, ancestors) + moves.log_prior + moves.log_likelihood
        scores = alive(scores)
        weights, gain = normalized(scores), scores.max()
        record = Record(
            estimate(declaration, moves, weights, take(moves.values, scores.argmax())),
            {"ess": 1 / (weights**2).sum(), "log_density_increment": gain},
            cloud_of(moves, scores - jax.nn.logsumexp(scores)) if self.keep_particles else {},
        )
        trellis = Trellis(moves.particle, scores - gain, candidates.state, stream.position)
        return trellis, record, Lineage(ancestors, moves.sites)

    def _origins(self, trellis: Trellis, stream: Stream) -> Values:
        """The states that candidates are drawn from: the scouts, then survivors near the best."""
        if self.scouts == self.count:
            return trellis.scouts
        near, slots = (
            trellis.log_weights >= trellis.log_weights.max() - _BEAM,
            jnp.arange(self.count),
        )
        rivals = (stream.uniform((self.count,)) * self.count).astype(int)
        better = jnp.where(take(near, rivals), rivals, trellis.log_weights.argmax())
        followers = take(trellis.survivors.state, jnp.where(near, slots, better)[self.scouts :])
        return jax.tree.map(
            lambda scouts, rest: jnp.concatenate([scouts[..., : self.scouts], rest], axis=-1),
            trellis.scouts,
            followers,
        )


def _best(pairs: Array) -> Array:
    """Each row's argmax. With the column written into a score's last bits it is a plain maximum,
    which vectorizes; scores that agree in all other bits count as tied."""
    count = pairs.shape[1]
    bits, mask = lax.bitcast_convert_type(alive(pairs), jnp.int64), 2 ** count.bit_length() - 1
    ranks = (bits ^ (bits >> 63 & 2**63 - 1)) & ~mask | jnp.arange(count)
    width = min(count, max(16, count // 16))
    starts = [min(start, count - width) for start in range(0, count, width)]
    tops = reduce(jnp.maximum, [ranks[:, start : start + width] for start in starts])
    return stored((stored(tops).max(1) & mask).astype(jnp.int32))

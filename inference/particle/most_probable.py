"""The particle filters that seek the most probable path."""

from collections.abc import Iterable
from dataclasses import replace
from typing import Literal

from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.particle.backward import trace
from cardiozoo.inference.particle.base import ParticleMethod, check_share
from cardiozoo.inference.particle.limits import MOST_VITERBI_PARTICLES
from cardiozoo.inference.particle.loop import ParticleKernel
from cardiozoo.inference.particle.paths import complete, expect_paths
from cardiozoo.inference.particle.schemes import STANDARD
from cardiozoo.inference.particle.split import Split, state_names
from cardiozoo.inference.particle.viterbi import Viterbi
from cardiozoo.inference.result import Groups, dataset


class MAPParticleFilter(ParticleMethod):
    """Viterbi's search over particles. A step costs `num_particles` squared.

    `filtered` is the end of the best path so far, and `map` the best path at the end. Posterior
    paths, if asked for, come from a `ParticleFilter` run beside it.

    Args:
        exploration: The share of the particles that roams under the prior; the rest stay near the
            best paths.
        model, num_particles, num_draws, num_chains, keep_particles, labelled: See
            `cardiozoo.inference`.

    Example:
        >>> best = ci.MAPParticleFilter(walk).run(0, y)["map"]["level"]
        >>> assert cd.rmse(exact()["smoothed"]["level"], best) < 0.1
    """

    _most_particles = MOST_VITERBI_PARTICLES

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 200,
        exploration: float = 0.5,
        num_draws: int = 0,
        num_chains: int = 1,
        keep_particles: bool = False,
        labelled: bool = False,
    ) -> None:
        super().__init__(model, num_particles, num_draws, num_chains, keep_particles, labelled)
        self.exploration = check_share("exploration", exploration)

    def _kernel(self, declaration: Declaration) -> ParticleKernel:
        return self._search(Split.sampling_all(declaration), optimal=True)

    def _search(self, split: Split, optimal: bool) -> ParticleKernel:
        scouts = round(self.exploration * self.num_particles)
        return ParticleKernel(
            split, Viterbi(scouts, optimal), self.num_particles, self.keep_particles
        )

    def _exact_kernel(self, declaration: Declaration) -> ParticleKernel:
        split = replace(self._kernel(declaration).split, enumerates=True, beta=None)
        return ParticleKernel(split, STANDARD, self.num_particles)

    def _estimate(self, key: Array, reading: Reading) -> Groups:
        kernel = self._kernel(reading.declaration)
        expect_paths(key, reading, kernel.split, 1, is_random=False)
        records, best = trace(kernel, key, reading, "best", paths=1)
        groups = self._groups(reading.declaration, records)
        path = complete(key, reading, kernel.split, best, is_random=False)
        return groups | {"map": dataset({name: x[:, 0] for name, x in path.values.items()})}


class MAMParticleFilter(MAPParticleFilter):
    """The MAP adaptive marginalized filter of Kim, Holmstrom & McNames (2015).

    A `MAPParticleFilter` with a Kalman filter in each particle.

    Args:
        variant: "fast" picks ancestors without the likelihood, and "optimal" with it.
        beta: The memory with which each particle learns its own measurement covariance; 1 keeps the
            declared one.
        linear: As for `MarginalizedParticleFilter`.
        exploration: As for `MAPParticleFilter`.
        model, num_particles, num_draws, num_chains, keep_particles, labelled: See
            `cardiozoo.inference`.

    Example:
        >>> best = ci.MAMParticleFilter(walk, beta=1.0).run(0, y)["map"]["level"]
        >>> assert np.allclose(best, exact()["smoothed"]["level"])
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 150,
        variant: Literal["fast", "optimal"] = "fast",
        beta: float = 0.98,
        linear: Iterable[str] | None = None,
        exploration: float = 0.95,
        num_draws: int = 0,
        num_chains: int = 1,
        keep_particles: bool = False,
        labelled: bool = False,
    ) -> None:
        super().__init__(
            model,
            num_particles=num_particles,
            exploration=exploration,
            num_draws=num_draws,
            num_chains=num_chains,
            keep_particles=keep_particles,
            labelled=labelled,
        )
        if variant not in ("fast", "optimal"):
            raise ValueError(f"variant is 'fast' or 'optimal', not {variant!r}.")
        self.variant = variant
        self.beta = check_share("beta", beta)
        self.linear = state_names(linear)

    def _kernel(self, declaration: Declaration) -> ParticleKernel:
        split = Split.marginalizing(declaration, self.linear)
        beta = self.beta if self.beta < 1 and split.linear.channels.size else None
        return self._search(replace(split, beta=beta), self.variant == "optimal")

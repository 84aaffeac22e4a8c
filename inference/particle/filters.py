"""The particle filters that converge to the posterior and estimate the evidence without bias."""

from collections.abc import Iterable
from dataclasses import replace

from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.particle.base import ParticleMethod, check_share
from cardiozoo.inference.particle.loop import ParticleKernel
from cardiozoo.inference.particle.resampling import RESAMPLERS, Resampling
from cardiozoo.inference.particle.schemes import Auxiliary, Bootstrap
from cardiozoo.inference.particle.split import Split, state_names
from cardiozoo.inference.result import Groups


class ParticleFilter(ParticleMethod):
    """The bootstrap filter, for any distributions.

    Args:
        resampling: "systematic", "stratified", "residual" or "multinomial".
        threshold: It resamples when the effective sample size falls below this share.
        pit: Whether to add innovations, for the diagnostics `pit` and `summary`.
        model, num_particles, num_draws, num_chains, keep_particles, labelled: See
            `cardiozoo.inference`.

    Example:
        >>> fit = ci.ParticleFilter(walk).run(0, y)
        >>> assert abs(fit.attrs["log_evidence"] - exact().attrs["log_evidence"]) < 1
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 1000,
        resampling: Resampling = "systematic",
        threshold: float = 0.5,
        num_draws: int = 0,
        num_chains: int = 1,
        keep_particles: bool = False,
        labelled: bool = False,
        pit: bool = True,
    ) -> None:
        super().__init__(model, num_particles, num_draws, num_chains, keep_particles, labelled)
        if resampling not in RESAMPLERS:
            raise ValueError(f"resampling is one of {', '.join(RESAMPLERS)}; not {resampling!r}.")
        self.resampling, self.pit = resampling, bool(pit)
        self.threshold = check_share("threshold", threshold)

    def _kernel(self, declaration: Declaration) -> ParticleKernel:
        split, scheme = Split.sampling_all(declaration), Bootstrap(self.resampling, self.threshold)
        return ParticleKernel(split, scheme, self.num_particles, self.keep_particles, self.pit)

    def _exact_kernel(self, declaration: Declaration) -> ParticleKernel:
        return self._kernel(declaration)

    def _infer(self, key: Array, reading: Reading) -> Groups:
        return self._run(self._kernel(reading.declaration), key, reading)

    def _draws_one(self, declaration: Declaration) -> bool:
        return True


class AuxiliaryParticleFilter(ParticleFilter):
    """A `ParticleFilter` that resamples in favour of particles headed for the next observation.

    Args:
        resampling, threshold, pit: As for `ParticleFilter`.
        model, num_particles, num_draws, num_chains, keep_particles, labelled: See
            `cardiozoo.inference`.

    Example:
        >>> fit = ci.AuxiliaryParticleFilter(walk).run(0, y)
        >>> assert abs(fit.attrs["log_evidence"] - exact().attrs["log_evidence"]) < 1
    """

    def _kernel(self, declaration: Declaration) -> ParticleKernel:
        split, scheme = Split.sampling_all(declaration), Auxiliary(self.resampling, self.threshold)
        return ParticleKernel(split, scheme, self.num_particles, self.keep_particles, self.pit)


class MarginalizedParticleFilter(ParticleFilter):
    """A `ParticleFilter` with a Kalman filter in each particle for the linear-Gaussian states.

    Args:
        linear: Names those states, and is checked. By default they are found from the declaration.
        resampling, threshold, pit: As for `ParticleFilter`.
        model, num_particles, num_draws, num_chains, keep_particles, labelled: See
            `cardiozoo.inference`.

    Example:
        >>> fit = ci.MarginalizedParticleFilter(walk, num_particles=1).run(0, y)  # all is linear
        >>> assert np.allclose(fit["filtered"]["level"], exact()["filtered"]["level"])
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 200,
        linear: Iterable[str] | None = None,
        resampling: Resampling = "systematic",
        threshold: float = 0.5,
        num_draws: int = 0,
        num_chains: int = 1,
        keep_particles: bool = False,
        labelled: bool = False,
        pit: bool = True,
    ) -> None:
        super().__init__(
            model,
            num_particles=num_particles,
            resampling=resampling,
            threshold=threshold,
            num_draws=num_draws,
            num_chains=num_chains,
            keep_particles=keep_particles,
            labelled=labelled,
            pit=pit,
        )
        self.linear = state_names(linear)

    def _kernel(self, declaration: Declaration) -> ParticleKernel:
        split = replace(Split.marginalizing(declaration, self.linear), enumerates=True)
        scheme = Bootstrap(self.resampling, self.threshold)
        return ParticleKernel(split, scheme, self.num_particles, self.keep_particles, self.pit)

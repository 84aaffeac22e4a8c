"""The particle filters that do without random resampling, at the price of a bias."""

from abc import abstractmethod

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.particle.base import ParticleMethod, check_share
from cardiozoo.inference.particle.loop import ParticleKernel, Scheme
from cardiozoo.inference.particle.schemes import (
    STANDARD,
    GaussianResampling,
    RankedWeights,
    ReplaceLight,
)
from cardiozoo.inference.particle.split import Split


class _Approximate(ParticleMethod, offered=False):
    @abstractmethod
    def _scheme(self) -> Scheme: ...

    def _kernel(self, declaration: Declaration) -> ParticleKernel:
        split = Split.sampling_all(declaration)
        return ParticleKernel(split, self._scheme(), self.num_particles, self.keep_particles)

    def _exact_kernel(self, declaration: Declaration) -> ParticleKernel:
        return ParticleKernel(Split.sampling_all(declaration), STANDARD, self.num_particles)


class _Gaussian(_Approximate, offered=False):
    @classmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        for state in declaration.states:
            if state.is_discrete:
                return f"state '{state.name}' is discrete, so no Gaussian describes it"
        return super()._obstacle(declaration)


class GaussianParticleFilter(_Gaussian):
    """Replaces the weighted cloud by draws from a Gaussian with its moments, at every step.

    Paths, if asked for, come from a `ParticleFilter` run beside it.

    Args:
        model, num_particles, num_draws, num_chains, keep_particles, labelled: See
            `cardiozoo.inference`.

    Example:
        >>> fit = ci.GaussianParticleFilter(walk).run(0, y)
        >>> assert cd.rmse(exact()["filtered"]["level"], fit["filtered"]["level"]) < 0.1
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 1000,
        num_draws: int = 0,
        num_chains: int = 1,
        keep_particles: bool = False,
        labelled: bool = False,
    ) -> None:
        super().__init__(model, num_particles, num_draws, num_chains, keep_particles, labelled)

    def _scheme(self) -> Scheme:
        return GaussianResampling()

    def _approximation(self, reading: Reading) -> str:
        return "the cloud is replaced by a Gaussian at every step"


class MonteCarloKalmanFilter(_Gaussian):
    """The filter of Ashik, Manapuram & Choppala (2023).

    Its weights are not Bayes' rule: it has no evidence, and its spread is not a posterior's. Paths,
    if asked for, come from a `ParticleFilter` run beside it.

    Args:
        tempering: Their λ, the power to which likelihoods are raised.
        model, num_particles, num_draws, num_chains, keep_particles, labelled: See
            `cardiozoo.inference`.

    Example:
        >>> fit = ci.MonteCarloKalmanFilter(walk).run(0, y)
        >>> assert cd.rmse(truth, fit["filtered"]["level"]) < cd.rmse(truth, y)
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 1000,
        tempering: float = 0.03,
        num_draws: int = 0,
        num_chains: int = 1,
        keep_particles: bool = False,
        labelled: bool = False,
    ) -> None:
        super().__init__(model, num_particles, num_draws, num_chains, keep_particles, labelled)
        self.tempering = check_share("tempering", tempering, with_zero=False)

    def _scheme(self) -> Scheme:
        return RankedWeights(self.tempering)

    def _approximation(self, reading: Reading) -> str:
        return "the weights come from ranks, not from Bayes' rule"


class ObservationLeveragedParticleFilter(_Approximate):
    """Looks at the next observation, and puts copies of heavy particles in place of light ones.

    This is a reconstruction from two sentences in Ashik, Manapuram & Choppala (2023). Dropping
    weight is a bias, so it has no evidence. Paths, if asked for, come from a `ParticleFilter` run
    beside it.

    Args:
        cutoff: Light is below so many times the mean weight.
        model, num_particles, num_draws, num_chains, keep_particles, labelled: See
            `cardiozoo.inference`.

    Example:
        >>> fit = ci.ObservationLeveragedParticleFilter(walk).run(0, y)
        >>> assert cd.rmse(truth, fit["filtered"]["level"]) < cd.rmse(truth, y)
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 1000,
        cutoff: float = 0.2,
        num_draws: int = 0,
        num_chains: int = 1,
        keep_particles: bool = False,
        labelled: bool = False,
    ) -> None:
        super().__init__(model, num_particles, num_draws, num_chains, keep_particles, labelled)
        self.cutoff = check_share("cutoff", cutoff, with_zero=False)

    def _scheme(self) -> Scheme:
        return ReplaceLight(self.cutoff)

    def _approximation(self, reading: Reading) -> str:
        return "the weight of light particles is dropped"

"""Refines a chosen course of the rate with the harmonic model, sample by sample."""

import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import ndimage

from cardiozoo.analyses.common.drawing import draws_in_turn
from cardiozoo.analyses.common.variants import Model, arguments_for, model_name
from cardiozoo.analyses.rate.propose.views import VIEW_FS
from cardiozoo.errors import InputError
from cardiozoo.inference import (
    KalmanSmoother,
    MAMParticleFilter,
    MarginalizedParticleFilter,
    describe,
)
from cardiozoo.models import HarmonicSettings, WrappedNormal, multi_harmonic

MEAN_SECONDS = 3.0  # the reported rate is a mean over this long
_PARTICLES, _EXPLORATION, _PATHS = 64, 0.9, 20
_HARMONICS = 5
_WANDER = 0.05  # of the rate, as a share of it, in one second
_MEMORY_SECONDS = 2.0  # of the rate's return to its mean
_SHAPE_DRIFT, _LEVEL_DRIFT, _COUPLING_DRIFT = 0.03, 0.1, 0.05  # in one second, at unit variance
_NOISE = 1.5  # more than the view's own sd: what is not the heart's is far from white
_LEEWAY = 1.1


class Refined(NamedTuple):
    """Arrays over samples, with the draws first."""

    bpm: np.ndarray
    sd: np.ndarray
    fitted: np.ndarray
    errors: np.ndarray  # draws of the rate less `bpm`, whose root mean square is `sd`
    predicted: np.ndarray


class Refiner:
    """A model that follows a `course` and is Gaussian gets the extended Kalman smoother. Any other
    gets Kim's particle filter, and the sd is the spread about its best path of paths drawn from the
    posterior."""

    def __init__(self, model: Model, seed: int, draws: int) -> None:
        self._model, self.seed, self._draws = model, seed, draws
        self.method: type[KalmanSmoother] | type[MAMParticleFilter] | None = None

    def __call__(
        self, y: np.ndarray, centre: np.ndarray, spread: np.ndarray, motion: np.ndarray | None
    ) -> Refined:
        """`centre` and `spread` are the rate's mean and sd beforehand, in bpm."""
        arguments, self.seed = self._arguments(y, centre / 60, spread / 60, motion), self.seed + 1
        if not self.method and motion is not None and "motion" not in arguments:
            warnings.warn(
                f"The model {model_name(self._model)} takes no 'motion', which may then draw its "
                "fit away from the heart.",
                stacklevel=2,
            )
        self.method = self.method or self._method_for(arguments)
        if self.method is MAMParticleFilter:
            return self._by_particles(arguments, len(y))
        method = partial(KalmanSmoother, self._model)
        smoothed = method().run(self.seed, **arguments)["smoothed"].dataset
        bpm, sd = (60 * smoothed[name].values for name in ("frequency", "frequency_sd"))
        # The course's spread is that of a mean over seconds, so the draws need no averaging.
        drawn, predicted = self._drawn(method, arguments, len(y))
        return Refined(bpm, sd, smoothed["signal"].values, drawn - bpm, predicted)

    def _by_particles(self, arguments: dict[str, Any], length: int) -> Refined:
        best = MAMParticleFilter(self._model, num_particles=_PARTICLES, exploration=_EXPLORATION)
        path = best.run(self.seed, **arguments)["map"].dataset
        method = partial(MarginalizedParticleFilter, self._model, num_particles=_PARTICLES)
        hz = path["frequency"].values
        paths = draws_in_turn(method, self.seed, _PATHS, arguments, ["frequency"])[0]
        sd = np.sqrt(np.mean(as_reported(paths - hz) ** 2, 0))
        drawn, predicted = self._drawn(method, arguments, length)
        errors = as_reported(drawn - 60 * hz)
        return Refined(60 * hz, 60 * sd, path["signal"].values, errors, predicted)

    def _drawn(self, method: Any, arguments: dict[str, Any], length: int) -> np.ndarray:
        if not self._draws:
            return np.empty((2, 0, length))
        sites = "frequency", "y"
        return draws_in_turn(method, self.seed, self._draws, arguments, sites) * [[[60]], [[1]]]

    def _arguments(
        self, y: np.ndarray, centre: np.ndarray, spread: np.ndarray, motion: np.ndarray | None
    ) -> dict[str, Any]:
        reach = _LEEWAY + 2 * spread / centre
        limits = np.column_stack([centre / reach, centre * reach])
        settings = _settings(limits, centre[0], spread[0])
        usual = settings.frequency_sd / np.sqrt(1 - settings.persistence**2)
        offered: dict[str, Any] = {
            "y": lambda: y,
            "limits": lambda: limits,
            "settings": lambda: settings,
            "fs": lambda: VIEW_FS,
            "course": lambda: np.column_stack([centre, spread / usual]),
        }
        if motion is not None:
            offered["motion"] = lambda: motion
            offered["coupling_sd"] = lambda: _COUPLING_DRIFT * VIEW_FS**-0.5
        return arguments_for(self._model, offered, multi_harmonic)

    def _method_for(self, arguments: dict[str, Any]) -> Any:
        try:
            found = describe(self._model, **arguments)
        except TypeError as error:
            if "unexpected keyword" not in str(error):
                raise
            raise InputError(
                f"The model was run as a variant of multi_harmonic, but {error}. A variant of "
                "rate_choice names the argument 'cues'."
            ) from error
        for name in ("frequency", "signal"):
            if name not in (*found.linear, *found.nonlinear, *found.deterministic):
                raise InputError(
                    f"The model {model_name(self._model)} has no state or deterministic site "
                    f"'{name}'. Tracking a rate needs 'frequency', in Hz, and 'signal', the "
                    "observation without its noise."
                )
        is_guided = "course" in arguments and "mean_step" not in found.noise
        return (
            KalmanSmoother if is_guided and "KalmanSmoother" in found.methods else MAMParticleFilter
        )


def as_reported(bpm: np.ndarray) -> np.ndarray:
    return ndimage.uniform_filter1d(bpm, round(MEAN_SECONDS * VIEW_FS), mode="reflect")


def _settings(limits: np.ndarray, first: float, first_sd: float) -> HarmonicSettings:
    typical, per_sample = float(np.median(limits)), VIEW_FS**-0.5
    sizes = np.arange(1, _HARMONICS + 1) ** -0.5
    coefficients = dist.Normal(0.0, 0.7 * sizes)
    return HarmonicSettings(
        harmonics=_HARMONICS,
        limits=(limits.min(), limits.max()),
        persistence=np.exp(-1 / (_MEMORY_SECONDS * VIEW_FS)),
        phase_sd=0.0,
        frequency_sd=_WANDER * typical * per_sample,
        mean_step=dist.Uniform(-typical / (2 * VIEW_FS), typical / (2 * VIEW_FS)),
        coefficient_sd=_SHAPE_DRIFT * sizes * per_sample,
        level_sd=_LEVEL_DRIFT * per_sample,
        noise_sd=_NOISE,
        start={
            "phase": WrappedNormal(0.0, 0.01),  # `a` and `b` hold the first phase
            "mean_frequency": dist.Normal(first, 1e-3 * first_sd),
            "frequency": dist.Normal(first, first_sd),
            "a": coefficients,
            "b": coefficients,
            "level": dist.Normal(0.0, 0.3),
        },
    )

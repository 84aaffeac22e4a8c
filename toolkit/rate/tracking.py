"""Runs the MAM filter on a surveyed view, and judges where it has lock."""

from typing import Any, NamedTuple

import numpy as np
import numpyro.distributions as dist
from scipy import ndimage

from cardiozoo import dsp
from cardiozoo.errors import InputError
from cardiozoo.inference import Description, MAMParticleFilter, describe
from cardiozoo.models import HarmonicSettings, WrappedNormal, multi_harmonic
from cardiozoo.rate.survey import Survey
from cardiozoo.variants import Model, arguments_for

_PARTICLES, _EXPLORATION = 64, 0.9
_HARMONICS = 5
_WANDER = 0.05  # of the rate, as a share of it, in one second
_MEMORY_SECONDS = 2.0  # of the rate's return to its mean
_SHAPE_DRIFT, _LEVEL_DRIFT = 0.03, 0.1  # in one second, for a view of unit variance
_RATE_SECONDS = 3.0  # the reported rate is a mean over this long
_LOCK_SECONDS = 10.0
_KEEPS_LOCK, _GAINS_LOCK = 0.3, 0.42  # noise scores about 0.2


class Track(NamedTuple):
    """At the view's samples."""

    bpm: np.ndarray
    bpm_sd: np.ndarray
    locked: np.ndarray
    tracked: np.ndarray
    fitted: np.ndarray


def track(found: Survey, model: Model, seed: int) -> Track:
    view = found.view
    parts = [_filter(found, stretch, model, seed) for stretch in found.stretches]
    rate, variance, fitted = np.concatenate(parts, axis=1)
    locked = _lock(view.values, fitted, found.salience, view.fs)
    scale = view.scale
    return Track(60 * rate, 60 * np.sqrt(variance), locked, view.values * scale, fitted * scale)


def _filter(found: Survey, stretch: slice, model: Model, seed: int) -> np.ndarray:
    """Rows: the frequency, its variance, and the fitted view."""
    y, limits, fs = found.view.values[stretch], found.limits[stretch], found.view.fs
    offered: dict[str, Any] = {
        "y": lambda: y,
        "limits": lambda: limits,
        "settings": lambda: _settings(limits, fs),
        "fs": lambda: fs,
    }
    arguments = arguments_for(model, offered, multi_harmonic)
    if not stretch.start:
        _check_names(describe(model, **arguments))
    method = MAMParticleFilter(model, num_particles=_PARTICLES, exploration=_EXPLORATION)
    result = method.run(seed, **arguments)
    path, online = result["map"].dataset, result["filtered"].dataset
    rate, at_the_time = (
        dsp.moving_mean(group["frequency"].values, _RATE_SECONDS * fs) for group in (path, online)
    )
    # A best path has no posterior. How far later data moved it is a measure of its error.
    variance = dsp.moving_mean((rate - at_the_time) ** 2, 2 * _RATE_SECONDS * fs)
    return np.stack([rate, variance, path["signal"].values])


def _check_names(found: Description) -> None:
    for name in ("frequency", "signal"):
        if name not in (*found.linear, *found.nonlinear, *found.deterministic):
            raise InputError(
                f"The model has no state or deterministic site '{name}'. Tracking a rate needs "
                "'frequency', in Hz, and 'signal', the observation without its noise."
            )


def _settings(limits: np.ndarray, fs: float) -> HarmonicSettings:
    typical, per_sample = float(np.median(limits)), fs**-0.5
    sizes = np.arange(1, _HARMONICS + 1) ** -0.5
    coefficients = dist.Normal(0.0, 0.7 * sizes)
    return HarmonicSettings(
        harmonics=_HARMONICS,
        limits=(limits.min(), limits.max()),
        persistence=np.exp(-1 / (_MEMORY_SECONDS * fs)),
        phase_sd=0.0,
        frequency_sd=_WANDER * typical * per_sample,
        mean_step=dist.Uniform(-typical / (2 * fs), typical / (2 * fs)),
        coefficient_sd=_SHAPE_DRIFT * sizes * per_sample,
        level_sd=_LEVEL_DRIFT * per_sample,
        noise_sd=0.7,
        start={
            "phase": WrappedNormal(0.0, 1.0),
            "mean_frequency": dist.Uniform(*limits[0]),
            "a": coefficients,
            "b": coefficients,
            "level": dist.Normal(0.0, 0.3),
        },
    )


def _lock(view: np.ndarray, fitted: np.ndarray, salience: np.ndarray, fs: float) -> np.ndarray:
    """Where there are data, the fit explains enough of them, and their spectrum is a comb."""

    def local(values: np.ndarray) -> np.ndarray:
        return dsp.moving_mean(np.nan_to_num(values), _LOCK_SECONDS * fs)

    explained = 1 - local((view - fitted) ** 2) / (local(view**2) + 1e-12)
    score = np.minimum(explained, local(salience))
    has_data = dsp.moving_mean(1.0 * np.isfinite(view), fs) > 0.25
    return ndimage.binary_propagation(score > _GAINS_LOCK, mask=score > _KEEPS_LOCK) & has_data

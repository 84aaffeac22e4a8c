"""What the spectra of a view's windows say of each rate: the cues of `rate_choice`."""

from itertools import starmap
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage, signal
from scipy.special import logsumexp

from cardiozoo.analyses.common.networks import shipped_weights
from cardiozoo.analyses.rate.propose.network import respond
from cardiozoo.analyses.rate.propose.views import VIEW_FS, WAVEFORM, View
from cardiozoo.models.rate_choice import RATES

WINDOW_SECONDS, HOP_SECONDS = 8.0, 2.0
_SIZE, _HOP, _BINS = round(WINDOW_SECONDS * VIEW_FS), round(HOP_SECONDS * VIEW_FS), 1024
_TAPER = signal.windows.tukey(_SIZE, 0.5)
_FREQUENCIES = np.fft.rfftfreq(_BINS, 1 / VIEW_FS)
_RIDGE = 0.03  # of the motion's power in the window
_ABSENT, _FAINTEST, _LOUDEST_HARMONIC = 0.002, 0.025, 0.3  # powers, as shares of the highest peak
_NOISE_PEAK = 9.0  # the comb that noise alone offers, over its median power


# Nats for each e-fold of power at a multiple of the rate. What lies between the harmonics speaks
# for half the rate, and so against this one.
_PULSE = {1: 1.5, 2: 0.75, 3: 0.4, 1.5: -0.45, 2.5: -0.45}
_ENVELOPE = {1: 0.9, 2: 0.55, 3: 0.4, 0.5: -0.1, 1.5: -0.3, 2.5: -0.3}


class Cues(NamedTuple):
    """Arrays are (window, rate)."""

    fit: np.ndarray  # log likelihoods, whose exponentials average one
    clarity: np.ndarray  # log odds that a rhythm at that rate stands out of the noise


def cues_of(view: View, motion: np.ndarray | None) -> Cues:
    """A window is centred on every `HOP_SECONDS`."""
    powers = [
        _power(np.nan_to_num(values), None if motion is None else motion / scale)
        for values, scale in zip(view.values, view.scale, strict=True)
    ]
    seen = seen_shares(view.values)
    shares = seen / np.maximum(seen.sum(0), 1e-9)
    power = (shares[..., None] * np.sqrt(powers)).sum(0) ** 2
    fit = _score(power, _PULSE if view.name == WAVEFORM else _ENVELOPE)
    fit, peaks = _averaging_one(fit * seen.max(0)[:, None]), power / (_floor(power) + 1e-3)
    first, second, third = (_at(peaks, k) / k for k in (1, 2, 3))
    # One upper harmonic alone is no sign of this rate.
    height = (
        first + np.minimum(second, 3 * (first + third)) + np.minimum(third, 3 * (first + second))
    )
    clarity = (2 * np.log(height / _NOISE_PEAK + 1e-9)).clip(-3, 3)
    return Cues(fit, clarity)


def _score(power: np.ndarray, comb: dict[float, float]) -> np.ndarray:
    # With next to nothing at the rate itself, the peaks are some faster rhythm's.
    fit = -1.5 * np.log1p(_ABSENT / (_at(power, 1) + _ABSENT / 10))
    for multiple, weight in comb.items():
        own = _at(power, multiple).clip(0, None if multiple == 1 else _LOUDEST_HARMONIC)
        own = np.log1p(own / _FAINTEST)
        if multiple % 1:  # blurred, or a stray peak there would push the rate aside
            own = ndimage.uniform_filter1d(ndimage.maximum_filter1d(own, 5, 1), 13, 1)
        fit += weight * own
    return fit


def ridge_cues(view: View, calms: list[float]) -> np.ndarray:
    """`Cues.fit` of a waveform that may hold motion which nothing recorded. `calms` are its
    channels' sizes at rest. They share that motion, so their cues are averaged and not added."""
    seen, channels = seen_shares(view.values), zip(view.values, view.scale, calms, strict=True)
    fits = [respond(shipped_weights("rate"), own) for own in starmap(ridge_features, channels)]
    shares = seen * seen.max(0) / np.maximum(seen.sum(0), 1e-9)
    return _averaging_one((shares[..., None] * fits).sum(0))


def ridge_features(values: np.ndarray, scale: np.ndarray, calm: float) -> np.ndarray:
    """(window, rate, feature): the levelled spectrum and the raw one, at multiples of the rate."""
    values = np.nan_to_num(values)
    calm = float(np.clip(calm, *np.median(scale) * np.array([1e-3, 1])))
    power, raw = (
        _power(values, None),
        abs(np.fft.rfft(_frames(values * scale / calm) * _TAPER, _BINS)),
    )
    raw = (raw / _TAPER.sum()) ** 2
    share, above = np.log1p(power / 0.01) / 2, np.log1p(power / (_floor(power) + 1e-4)) / 2
    size, rise = np.log(raw + 1e-3) / 4 + 1, np.log1p(raw / (_floor(raw) + 1e-4)) / 2
    slopes = np.diff(_frames(values))
    skew = abs((slopes**3).mean(1)) / ((slopes**2).mean(1) ** 1.5 + 1e-12)
    loudness = np.log(_frames(scale**2).mean(1) / calm**2 + 1e-3).clip(-4, 8) / 4
    features = [
        *(_at(share, k) for k in (1 / 3, 1 / 2, 2 / 3, 1, 3 / 2, 2, 3, 4)),
        *(_at(own, k) for own in (above, size, rise) for k in (1 / 2, 1, 2)),
        _at(above, 3),
        np.log(RATES / 100),
        skew.clip(0, 2)[:, None],
        loudness[:, None],
    ]
    return np.stack(np.broadcast_arrays(*features), -1, dtype=np.float32)


def seen_shares(values: np.ndarray) -> np.ndarray:
    """(channel, window): the share that holds a signal."""
    return _frames(1.0 * (np.nan_to_num(values) != 0)) @ _TAPER / _TAPER.sum()


def _averaging_one(fit: np.ndarray) -> np.ndarray:
    return fit + np.log(len(RATES)) - logsumexp(fit, 1, keepdims=True)


def _floor(power: np.ndarray) -> np.ndarray:
    coarse = ndimage.median_filter(power[:, ::4], (1, 31), mode="reflect")
    return coarse.repeat(4, 1)[:, : power.shape[1]]


def _frames(x: np.ndarray) -> np.ndarray:
    padded = np.pad(x, [(0, 0)] * (x.ndim - 1) + [(_SIZE // 2, _SIZE // 2 - 1)])
    return sliding_window_view(padded, _SIZE, -1)[..., ::_HOP, :]


def _power(y: np.ndarray, motion: np.ndarray | None) -> np.ndarray:
    """(window, frequency), as a share of each window's highest peak."""
    frames, kept = _frames(y) * _TAPER, np.ones(())
    if motion is not None:
        basis = _basis(motion)
        frames = frames - ((basis @ frames[..., None]) * basis).sum(1)
        # The regression takes a pulse too if it is in step with the motion. Give some of it back.
        taken = (abs(np.fft.rfft(basis, _BINS)) ** 2).sum(1) * (_TAPER @ _TAPER) / _TAPER.sum() ** 2
        kept = np.sqrt(np.clip(1 - taken, 0.05, 1))
    power = abs(np.fft.rfft(frames, _BINS)) ** 2 / kept
    # A rhythm that is too fast for the grid counts too, or the noise below it would look strong.
    weights = np.select([_FREQUENCIES < 0.55, RATES[-1] / 60 > _FREQUENCIES], [0.0, 1.0], 0.3)
    return power / ((weights * power).max(1, keepdims=True) + 1e-12)


def _basis(motion: np.ndarray) -> np.ndarray:
    """(window, input, sample): the projection of a ridge regression on the motion."""
    inputs = _frames(motion).swapaxes(0, 1) * _TAPER
    gram = inputs @ inputs.swapaxes(1, 2)
    ridge = _RIDGE * np.trace(gram, 0, 1, 2) / len(motion) + 1e-200
    factor = np.linalg.cholesky(gram + ridge[:, None, None] * np.eye(len(motion)))
    return np.linalg.solve(factor, inputs)


def _at(power: np.ndarray, multiple: float) -> np.ndarray:
    """A higher harmonic strays further."""
    wide = ndimage.maximum_filter1d(power, 1 + 2 * max(int(multiple) - 1, 0), axis=1)
    return wide.take((multiple * RATES / 60 / _FREQUENCIES[1]).round().astype(int), 1, mode="clip")

"""Slides candidates along the recording's usual beat, which is learned as they move."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import signal

from cardiozoo.analyses.common.dsp import windows

QRS = np.arange(-25, 36)  # samples from a candidate
SLACK = 10  # samples by which a candidate may move
SAMPLES_A_VALUE = 3.5  # of whitened noise, whose band is that much narrower than it could be
_TAPER = signal.windows.tukey(len(QRS), 0.4)
_WIDE_QRS, _LEAPS = np.arange(-45, 56), np.arange(-40, 41)
_NEAR = 2
_LEAP_COST = 8.0  # nats, beforehand, against any one other place


def leaps(z: np.ndarray, places: np.ndarray, shares: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The samples from each place to where the usual beat most probably is; zero if it is near.

    A wide or paced complex has several steep parts, and a candidate may have come from any.
    """
    found, taper = np.zeros(len(places), int), signal.windows.tukey(len(_WIDE_QRS), 0.4)
    taper, values = taper / taper.sum(), taper.sum() / SAMPLES_A_VALUE
    parts, is_far = shares[:, None] * capped(1 / noise, shares), abs(_LEAPS) > _NEAR

    def along(leads: np.ndarray, shapes: np.ndarray) -> np.ndarray:
        """(candidate, lead, leap): the tapered mean of their product."""
        whole = signal.oaconvolve(leads, (taper * shapes)[:, ::-1], axes=1)
        return np.stack([windows(own, places.round() + _WIDE_QRS[-1], _LEAPS) for own in whole], 1)

    ones = np.ones((len(z), 1))
    energy = along(z**2, ones) - along(z, ones) ** 2
    for _ in range(4):
        usual = np.einsum("cl,clo->lo", parts, cut_out(z, places.round() + found, _WIDE_QRS))
        usual = (usual - (usual @ taper)[:, None]) / (parts.sum(0)[:, None] + 1e-300)
        misfit = energy - 2 * along(z, usual) + (usual**2 @ taper)[:, None]
        # A beat against none, each with the level of noise that suits it.
        without, left = (np.maximum(own, noise[..., None] / 2) for own in (energy, misfit))
        fit = values / 2 * np.log(without / left).sum(1)
        best = (fit - _LEAP_COST * is_far).argmax(1)
        found, before = _LEAPS[best] * is_far[best] * (shares > 0), found
        if (found == before).all():
            break
    return found


def aligned(
    z: np.ndarray, places: np.ndarray, prior: np.ndarray, noise: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """The places, the membership, the leads' weights and the places' sd."""
    at, rows, weights = places.round(), np.arange(len(places)), 1 / noise
    wide = cut_out(z, at, np.arange(QRS[0] - SLACK, QRS[-1] + SLACK + 1))
    shifted = sliding_window_view(wide, len(QRS), axis=2)
    beats = shifted[:, :, SLACK]
    membership = prior * _like_the_commonest(unit_vectors(beats * _TAPER, weights), prior)
    # A lead that is off for most of the time would otherwise learn a flat beat.
    is_on = ((beats**2).mean(2) / noise - 1).clip(0.05, 1) if len(z) > 1 else 1
    for _ in range(3):
        shares = membership[:, None] * is_on * capped(weights, membership)
        usual = np.einsum("cl,clo->lo", shares, beats) / (shares.sum(0)[:, None] + 1e-300)
        match = np.einsum("clso,lo->cls", shifted, usual * _TAPER)
        match = np.einsum("cls,cl->cs", match, weights)
        best = match.argmax(1)
        beats = shifted[rows, :, best]
        weights = 1 / (noise + 0.5 * ((beats - usual) ** 2).mean(2))
        likeness = (
            unit_vectors(beats * _TAPER, weights) * unit_vectors(usual * _TAPER, weights)
        ).sum(1)
        membership = prior * np.clip(likeness / max(quantile(likeness, prior, 0.7), 0.1), 0, 1) ** 8
    left, top, right = (match[rows, (best + k).clip(0, 2 * SLACK)] for k in (-1, 0, 1))
    between = (right - left) / np.maximum(2 * (2 * top - left - right), 1e-300)
    places = at + best - SLACK + between.clip(-0.5, 0.5)
    slope = np.gradient(usual, axis=1)
    variance = 1 / (weights @ (slope**2).sum(1) / SAMPLES_A_VALUE + SLACK**-2)
    residual = beats - usual + between.clip(-0.5, 0.5)[:, None, None] * slope
    jitter = _shape_jitter(residual, slope, weights, membership, variance)
    return places, membership, weights, np.sqrt(variance + jitter)


def _shape_jitter(
    residual: np.ndarray,
    slope: np.ndarray,
    weights: np.ndarray,
    membership: np.ndarray,
    variance: np.ndarray,
) -> float:
    """The variance that changes of shape add to a beat's time, in samples squared.

    Each half of the complex gives a time. Half their difference errs as much as their mean does.
    """
    information = (np.median(weights, 0) @ slope**2).cumsum()
    is_early = information < information[-1] / 2
    shifts = [
        np.einsum("clo,lo,cl->c", residual, half * slope, weights)
        / (weights @ (half * slope**2).sum(1) + 1e-300)
        for half in (is_early, ~is_early)
    ]
    half_difference = quantile(np.abs(shifts[0] - shifts[1]) / 2, membership, 0.68)
    return max(half_difference**2 - quantile(variance, membership), 0.0)


def _like_the_commonest(unit: np.ndarray, prior: np.ndarray) -> np.ndarray:
    seeds = np.sort(np.argsort(-prior)[: max(round(2 * prior.sum()), 1)])
    seeds = seeds[:: -(-len(seeds) // 100)]
    likeness = np.maximum(unit[seeds] @ unit.T, 0) ** 4
    return likeness[(likeness @ prior * prior[seeds]).argmax()]


def cut_out(leads: np.ndarray, places: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """(candidate, lead, offset), each about its own mean."""
    cut = np.stack([windows(own, places, offsets) for own in leads], 1)
    return cut - cut.mean(2, keepdims=True)


def unit_vectors(cut: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The weighted leads of each candidate as one vector of length one."""
    scaled = cut * np.sqrt(weights)[..., None]
    rows = scaled.reshape(len(scaled), -1)
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + 1e-300)


def capped(weights: np.ndarray, membership: np.ndarray) -> np.ndarray:
    """So that a few quiet moments do not make the whole template."""
    return np.minimum(weights, [quantile(own, membership, 0.6) for own in weights.T])


def quantile(values: np.ndarray, weights: np.ndarray, share: float = 0.5) -> float:
    """A weighted quantile."""
    order = values.argsort()
    mass = weights[order].cumsum()
    return float(values[order[np.searchsorted(mass, share * mass[-1])]])

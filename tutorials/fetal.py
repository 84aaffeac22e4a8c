"""The fetal ECG from abdominal leads: a second heart added to the Gaussian-kernel model.

Filters propose a fetal beat's shape, and `two_hearts` decides when that heart beats. fetal.ipynb
explains each step. It presumes one fetus, and is no clinical test for a heartbeat.
"""

import warnings
from itertools import product
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import ndimage, signal

import cardiozoo as cz
from cardiozoo import inference as ci
from cardiozoo.models import KernelWave

FS = 250  # Hz, at which the model runs
SHORTEST, USUAL, LONGEST = 0.2, 0.43, 1.2  # s: fetal cycles at 300, 140 and 50 bpm
AGES = np.arange(round(LONGEST * FS))  # samples since the fetal cycle began
PEAK = round(0.08 * FS)  # the age of its R peak
FETAL_PHASE = np.minimum(2 * np.pi * (AGES - PEAK) / FS / USUAL, np.pi)  # it waits in diastole
LAGS = np.arange(-PEAK, PEAK + 1)


def two_hearts(
    leads: np.ndarray,
    phase: np.ndarray,
    mother: list[KernelWave],
    noise: np.ndarray,
    fetus: list[KernelWave],
    period: np.ndarray,
    spread: float,
) -> None:
    """Each lead is the sum of two kernel waves, one on each heart's phase.

    `mother` and `fetus` hold a `KernelWave` for each lead. Her `phase`, the `noise` covariance and
    the fetal `period` (s) are series. `spread` is the scale of a fetal cycle's logarithm.
    """
    fetal_beat = jnp.stack([wave.at(FETAL_PHASE) for wave in fetus], axis=1)

    def step(state: Any, now: Any) -> Any:
        seen, phase, noise, period = now
        cycle = dist.StudentT(4.0, jnp.log(period), spread)
        chances = jnp.exp(cycle.log_prob(np.log((AGES + 1) / FS))) * (AGES >= SHORTEST * FS)
        hazard = chances / jnp.cumsum(chances[::-1])[::-1]  # that a cycle ends at each age
        ends = numpyro.sample("ends", dist.Bernoulli(hazard[state["age"]]))
        age = jnp.where(ends, 0, jnp.minimum(state["age"] + 1, AGES[-1]))
        hearts = jnp.stack([wave.at(phase) for wave in mother]) + fetal_beat[age]
        numpyro.sample("leads", dist.MultivariateNormal(hearts, noise), obs=seen)
        return {"age": age}, None

    first = numpyro.sample("age_start", dist.Categorical(np.ones(len(AGES)) / len(AGES)))
    scan(step, {"age": first}, (leads, phase, noise, period))


def band(lead: np.ndarray, fs: float, low: float, high: float) -> np.ndarray:
    """A lead filtered and resampled to `FS`, with its gaps bridged."""
    times, known = np.arange(len(lead)) / fs, np.isfinite(lead)
    sections = signal.butter(4, [low, min(high, 0.45 * fs)], "band", fs=fs, output="sos")
    passed = signal.sosfiltfilt(sections, np.interp(times, times[known], lead[known]))
    return np.interp(np.arange(0, times[-1], 1 / FS), times, passed)


def whiten(lead: np.ndarray, fs: float, phase: np.ndarray) -> np.ndarray:
    """A lead at `FS` whose noise, mains included, is nearly white, as the model's is."""
    x = band(lead, fs, 8, 100)
    between_beats = np.minimum(phase**4, 1)  # near zero in her QRS complexes
    hz, power = signal.welch(x * between_beats, FS, nperseg=64)
    floor = 0.03 * power.mean()  # or empty bands would be amplified without limit
    gain = np.minimum(hz / 8, 1) / np.sqrt(power + floor)
    x = signal.convolve(x, signal.firwin2(65, hz, gain, fs=FS), "same")
    is_near_gap = ndimage.maximum_filter1d(~np.isfinite(lead), round(0.01 * fs))
    return np.where(is_near_gap[(np.arange(len(x)) * fs / FS).astype(int)], np.nan, x / x.std())


def noise_of(rest: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """(time, lead, lead) covariances: muscles come and go, and no two of her beats are alike."""
    filled, order = np.nan_to_num(rest), np.argsort(phase)
    products = filled[:, :, None] * filled[:, None]
    by_time = ndimage.gaussian_filter1d(products, 0.15 * FS, axis=0)
    by_phase = ndimage.uniform_filter1d(products[order], FS, axis=0)[np.argsort(order)]
    # A floor keeps them invertible, and makes a missing sample count for nothing.
    floor = np.nanvar(rest, axis=0) * np.where(np.isnan(rest), 1e4, 0.02)
    # Mostly by phase, since the mean over time holds the fetal beats too.
    return 0.3 * by_time + 0.7 * by_phase + floor[:, None] * np.eye(rest.shape[1])


def fit_mother(leads: Any, fs: float) -> tuple[dict[str, Any], np.ndarray]:
    """The model's arguments that need no fetus, and the whitened leads less her mean beat."""
    leads = np.asarray(leads.to_dataframe() if hasattr(leads, "data_vars") else leads, float)
    if leads.ndim != 2 or len(leads) < 10 * fs or fs < 125:
        raise cz.InputError("The leads must be (time, lead), for 10 s or more at 125 Hz or more.")
    live = [x for x in leads.T if np.isfinite(x).sum() > 5 * fs and np.nanmax(x) > np.nanmin(x)]
    if not live:
        raise cz.InputError("No lead has more than 5 s of signal.")
    slow = np.column_stack([band(x, fs, 1, 16) for x in live])  # narrow fetal complexes fade
    beats = cz.find_beats(slow, FS)["beats"]["time"].values
    phase, _ = cz.beat_phase(np.arange(len(slow)) / FS, beats, stretch=False)
    white = np.column_stack([whiten(x, fs, phase) for x in live])
    mother = [cz.fit_kernel_wave(x, phase, kernels=10) for x in white.T]
    rest = white - np.column_stack([wave.at(phase) for wave in mother])
    return {"leads": white, "phase": phase, "mother": mother, "noise": noise_of(rest, phase)}, rest


def each_times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("tij,tj->ti", matrices, vectors)


def mean_complex(weighted: np.ndarray, precision: np.ndarray, peaks: np.ndarray) -> np.ndarray:
    """(lag, lead) about `peaks`, in which each sample counts by its precision."""
    near = np.clip(peaks[:, None] + LAGS, 0, len(weighted) - 1)
    return np.linalg.solve(precision[near].sum(0), weighted[near].sum(0)[..., None])[..., 0]


def propose(rest: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Rough fetal peaks in samples: the steadiest that a matched filter finds from many starts."""
    variances, axes = np.linalg.eigh(noise)
    root = (axes / np.sqrt(variances)[:, None]) @ axes.transpose(0, 2, 1)  # noise^(-1/2)
    sphered = each_times(root, np.nan_to_num(rest))  # its noise is alike in every direction
    weighted, precision = each_times(root, sphered), root @ root
    sphered, trains = ndimage.gaussian_filter1d(sphered, 0.7, axis=0), []
    for signs in product((-1, 0, 1), repeat=min(rest.shape[1], 4)):  # mixtures of the leads
        if any(signs):
            rough = signal.find_peaks(sphered[:, :4] @ signs, distance=0.3 * FS)[0]
            shape = mean_complex(weighted, precision, rough)
            match = sum(map(ndimage.correlate1d, weighted.T, shape.T))
            trains.append(signal.find_peaks(match, distance=0.3 * FS)[0])
    # The least change between intervals, in which a skipped beat counts as 60 ms.
    return min(trains, key=lambda peaks: np.minimum(abs(np.diff(peaks, 2)), 0.06 * FS).mean())


def fit_fetus(rest: np.ndarray, noise: np.ndarray, peaks: np.ndarray) -> list[KernelWave]:
    """A `KernelWave` for each lead, with phase zero where the complex is largest."""
    precision = np.linalg.inv(noise)
    weighted = each_times(precision, np.nan_to_num(rest))
    shift = LAGS[(mean_complex(weighted, precision, peaks) ** 2).sum(1).argmax()]
    shape = mean_complex(weighted, precision, peaks + shift)
    shape *= signal.windows.tukey(len(LAGS))[:, None]  # flat beyond the complex
    return [cz.fit_kernel_wave(x, FETAL_PHASE[PEAK + LAGS], kernels=5) for x in shape.T]


def decide(given: dict[str, Any], rest: np.ndarray, peaks: np.ndarray) -> tuple[Any, dict]:
    """The posterior, and the arguments it came from. The evidence picks one of three vague periods,
    and then the shape and the period are refitted to the beats."""

    def run(fetus: list[KernelWave], period: np.ndarray, spread: float) -> tuple[Any, dict]:
        arguments = given | {"fetus": fetus, "period": period, "spread": spread}
        return ci.SwitchingKalmanSmoother(two_hearts, moments=False).run(0, **arguments), arguments

    samples, fetus = np.arange(len(rest)), fit_fetus(rest, given["noise"], peaks)
    trials = (run(fetus, np.full(len(rest), period), 0.2)[0] for period in (0.25, USUAL, 0.85))
    best = max(trials, key=lambda result: result.attrs["log_evidence"])
    peaks = np.flatnonzero(best["map"]["age"] == PEAK)
    period = np.interp(samples, peaks[1:], ndimage.median_filter(np.diff(peaks), 15)) / FS
    return run(fit_fetus(rest, given["noise"], peaks), period, 0.04)


def fetal_beats(leads: Any, fs: float) -> np.ndarray:
    """The fetal R peaks in seconds, from (time, lead) abdominal `leads`. NaN is missing.

    A rate below 50 or above 300 bpm is beyond the model, and reads as doubled or halved.
    """
    given, rest = fit_mother(leads, fs)
    result, arguments = decide(given, rest, propose(rest, given["noise"]))
    is_known = np.isfinite(rest)
    peaks = np.flatnonzero((result["map"]["age"].values == PEAK) & is_known.any(axis=1))
    whole = is_known.all(axis=1)
    alone = dist.MultivariateNormal(0.0, given["noise"][whole]).log_prob(rest[whole])
    gain = (result["sample_stats"]["log_evidence_increment"].values[whole] - alone).sum()
    fitted = sum(3 * len(wave.amplitude) for wave in arguments["fetus"])
    if gain < fitted / 2 * np.log(len(peaks)):  # the BIC penalty, as kernels fit noise too
        doubt = "The mother alone explains the leads as well. Doubt the beats, or give a minute."
        warnings.warn(doubt, stacklevel=2)
    return peaks / FS

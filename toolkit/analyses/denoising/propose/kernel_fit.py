"""What `denoise` gives the Gaussian-kernel models: a phase, kernels and noise levels."""

from dataclasses import replace
from typing import Any

import numpy as np

from cardiozoo.analyses.beats.propose.pulses import Pulses, steepest_rises
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps
from cardiozoo.analyses.common.polarity import upright
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.analyses.kernels import KERNELS, as_kernels, beat_phase, mean_beat
from cardiozoo.errors import InputError
from cardiozoo.models import KernelWave

WANDER_HZ = 0.5
# More process noise lets artefacts into an ECG. A pressure's level is its own, and moves.
PROCESS_NOISE: dict[str, dict[str, Any]] = {"ecg": {"drift": 0.03, "variability": 0.012}, "abp": {}}


def segment_phase(times: np.ndarray, beats: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if len(beats) < 2:
        raise InputError(
            "A kernel model needs beats throughout, and minutes of this ECG have none."
        )
    return beat_phase(times, np.unique(beats))


def without_wander(ecg: Signal) -> Signal:
    """The kernel models have no state for it, and would take it for signal."""
    passed = bandpass(bridge_gaps(ecg.values), ecg.fs, WANDER_HZ, None)
    return replace(ecg, values=np.where(np.isnan(ecg.values), np.nan, passed))


def pulse_times(pulse: Signal, beats: np.ndarray) -> np.ndarray:
    """Each beat's steepest rise, in seconds."""
    rising = upright(pulse)[0]
    smooth = bandpass(bridge_gaps(rising.values), pulse.fs, None, 8.0)
    expected = (beats + Pulses(rising).delay(beats)) * pulse.fs
    return (
        np.unique(steepest_rises(smooth, expected[expected < len(smooth)], pulse.fs).round())
        / pulse.fs
    )


def fit_channel_wave(
    channel: Signal,
    phase: np.ndarray,
    omega: np.ndarray,
    count: int = KERNELS,
    drift: float = 0.5,
    variability: float = 0.25,
) -> KernelWave:
    """In one second, the level wanders by `drift` times the mean beat's sd."""
    if not channel.has_data:
        raise InputError("A kernel model needs data throughout, and a channel has minutes of none.")
    known = np.isfinite(channel.values)
    values, level = bridge_gaps(channel.values), np.nanmean(channel.values)
    beat, expected = mean_beat(bandpass(values, channel.fs, 0.3, None)[known], phase[known])
    wave, size = as_kernels(beat, count), beat.std()
    return wave._replace(
        centre=wave.centre - np.median(omega) / channel.fs / 2,  # Euler's step lags half a sample
        offset=float(wave.offset + level),
        drift=float(drift * size / np.sqrt(channel.fs)),
        noise=float(max(np.std(values[known] - expected), 0.01 * size)),
        variability=variability,
    )

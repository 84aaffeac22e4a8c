"""What `track_rate` settles first: the motion, the beats, and how fast the heart is."""

import warnings
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import signal

from cardiozoo.analyses.beats.infer.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.signals import Signal, as_columns
from cardiozoo.analyses.rate.propose.cancelling import without_motion
from cardiozoo.analyses.rate.propose.counting import Counted, ecg_counted, pulse_counted
from cardiozoo.analyses.rate.propose.views import smoothness
from cardiozoo.errors import InputError

_MOST_AXES = 9
_FASTEST = 220.0  # bpm; a heart that is mostly faster is slowed down
_FAST_PULSE_SCALE = 3.5
_EXCERPT_SECONDS = 300


def as_motion(motion: Any, first: Signal) -> list[Signal]:
    """Its axes, less those that are flat. It may have a rate of its own, as a channel of a file."""
    if motion is None:
        return []
    if getattr(motion, "ndim", 2) > 2:
        raise InputError(f"The motion has shape {motion.shape}, but its axes must be (time, axis).")
    axes = as_columns(motion, first.fs, "motion", "axis")
    if len(axes) > _MOST_AXES:
        raise InputError(f"The motion has {len(axes)} axes, and at most {_MOST_AXES} are taken.")
    for axis in axes:
        if abs(axis.seconds - first.seconds) > 1.5 / min(axis.fs, first.fs):
            raise InputError(
                f"The motion has {len(axis.values)} samples at {axis.fs:g} Hz, but the signal has "
                f"{len(first.values)} at {first.fs:g} Hz. They must cover the same time."
            )
    if not any(np.isfinite(axis.values).any() for axis in axes):
        raise InputError("The motion has no finite sample: it is all NaN or infinite.")
    if not (axes := [axis for axis in axes if axis.has_data]):
        warnings.warn("The motion is flat, so none is taken out.", stacklevel=3)
    return axes


def slowed(own: Signal, scale: float) -> Signal:
    return replace(own, fs=own.fs / scale)


def beats_and_scale(
    channels: list[Signal], axes: list[Signal], kind: str | None, beats: EcgBeats | None
) -> tuple[Counted | None, float]:
    """The beats are in slowed time."""
    first = channels[0]
    start = int(np.isfinite(first.values).argmax())
    excerpt = first.part(start, start + round(_EXCERPT_SECONDS * first.fs))
    is_sharp = kind == "ecg" or (kind is None and excerpt.has_data and smoothness(excerpt) < 0.3)
    fast_share = _fast_share(excerpt) if kind != "ecg" and excerpt.has_data else 0.0
    if beats is None and is_sharp and fast_share < 0.5 and first.fs >= LOWEST_ECG_FS:
        with suppress(InputError):
            beats = find_ecg_beats(channels)
    if beats is not None:
        counted = ecg_counted(beats)
        if kind == "ecg" or np.quantile(counted.doubt[counted.is_beat], 0.25) < 0.5:
            rate = 60 / float(np.quantile(np.diff(beats.times), 0.25))
            scale = max(beats.scale, 1.2 * rate / _FASTEST) if rate > _FASTEST else 1.0
            return counted.slowed(scale), scale
    if kind == "ecg" or not excerpt.has_data:
        return None, 1.0
    scale = _FAST_PULSE_SCALE if fast_share > 0.25 else 1.0
    pulse, *axes = (slowed(own, scale) for own in (first, *axes))
    return pulse_counted(without_motion(pulse, axes) if axes else pulse), scale


def _fast_share(pulse: Signal) -> float:
    """Of its power, that in one narrow band above an adult's rates. Zero if much lies below it."""
    if pulse.fs < 40:
        return 0.0
    x = dsp.bridge_gaps(pulse.values)
    frequencies, power = signal.welch(x, pulse.fs, nperseg=min(round(4 * pulse.fs), len(x)))
    power = power * ((frequencies > 0.7) & (frequencies < 45))
    peak = frequencies[(power * (frequencies < 14)).argmax()]
    near, below = abs(frequencies / (peak + 1e-9) - 1) < 0.15, frequencies < 0.7 * peak
    is_fast = 60 * peak > _FASTEST and power[near].sum() > 2 * power[below].sum()
    return float(power[near].sum() / power.sum()) if is_fast else 0.0

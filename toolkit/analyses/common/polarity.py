"""Which way a pulse points. Pressure rises with each beat, but raw light counts fall."""

from dataclasses import replace

import numpy as np

from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps, resample
from cardiozoo.analyses.common.signals import Signal
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.steady_switch import steady_switch

_WINDOW_SECONDS, _MOST_WINDOWS = 4.0, 128
_FS, _BAND = 25.0, (0.5, 8.0)
_PRESSURES = ("mmhg", "kpa", "cmh2o")


def upright_chance(pulse: Signal) -> float:
    """That the signal rises with each pulse. A pulse comes faster than it goes, which skews the
    slope. What is in units of pressure is taken at its word."""
    if pulse.units.casefold().replace(" ", "") in _PRESSURES:
        return 1.0
    size = min(round(_WINDOW_SECONDS * pulse.fs), len(pulse.values))
    frames = pulse.values[: len(pulse.values) // size * size].reshape(-1, size)
    frames = frames[np.isfinite(frames).mean(1) > 0.5]
    cues = np.full(_MOST_WINDOWS, np.nan)
    for k, frame in enumerate(frames[:: len(frames) // _MOST_WINDOWS + 1]):
        slow, fs = resample(bridge_gaps(frame), pulse.fs, min(_FS, pulse.fs))
        slope = np.diff(bandpass(slow - slow.mean(), fs, *_BAND))
        cues[k] = (
            np.mean(((slope - slope.mean()) / slope.std()) ** 3) if slope.std() > 0 else np.nan
        )
    options = {"change": 0.0, "separation": 0.7, "cue_sd": 0.6, "stray": 0.1}
    found = SwitchingKalmanSmoother(steady_switch).run(0, cues, **options)
    return float(found["smoothed"].dataset["on_prob"].values[0, 1].clip(0, 1))


def upright(pulse: Signal) -> tuple[Signal, float]:
    """The pulse, turned over if it probably falls; and the chance that it rose as given."""
    chance = upright_chance(pulse)
    return pulse if chance >= 0.5 else replace(pulse, values=-pulse.values), chance

"""From candidate beats to normal-to-normal intervals: their timing errors, and their course."""

import numpy as np
import xarray as xr

from cardiozoo.analyses.common.dsp import segments
from cardiozoo.analyses.common.memory import groups_of, tidily
from cardiozoo.inference import InferenceError, KalmanSmoother, LaplaceSmoother, ParticleFilter
from cardiozoo.models.intervals import point_process, timed_intervals
from cardiozoo.results import series

_MOST_BEATS, _MARGIN = 2000, 40
_TINY = 1e-7  # s; particles may all agree on a time, and a normal's scale cannot be zero
_BLOCK = 512  # beats; the Laplace smoother compiles for each length
_LEAST_TRUE_SHARE = 0.1  # of the successive differences' power, however large the timing errors


def normal_intervals(times: np.ndarray, is_normal: np.ndarray, stretch: np.ndarray) -> np.ndarray:
    """The interval that ends at each beat; NaN unless both are normal, with no gap between."""
    counts = np.append(False, is_normal[1:] & is_normal[:-1] & (np.diff(stretch) == 0))
    return np.where(counts, np.diff(times, prepend=np.nan), np.nan)


def timing_errors(intervals: np.ndarray, sd: np.ndarray, seed: int, draws: int) -> np.ndarray:
    """(draw, beat). Errors drawn blindly would add to the variability that they have inflated."""
    errors = np.empty((draws, len(sd)), np.float32)
    for number, part in enumerate(tidily(segments(len(sd), _MOST_BEATS, _MARGIN))):
        own, own_sd = intervals[part.start : part.stop], sd[part.start : part.stop] + _TINY
        smoother = KalmanSmoother(timed_intervals, num_draws=draws)
        found = smoother.run(seed + number, own, own_sd, change=_true_change(own, own_sd))
        kept = slice(part.keep_start - part.start, part.keep_stop - part.start)
        errors[:, part.keep_start : part.keep_stop] = groups_of(found)["posterior"]["error"].values[
            0, :, kept
        ]
    return errors


def _true_change(intervals: np.ndarray, sd: np.ndarray) -> float:
    """The rms successive difference, less what timing errors add to it."""
    steps, added = np.diff(intervals)[1:] ** 2, np.convolve(sd**2, [1, 4, 1], "valid")
    if not (is_known := np.isfinite(steps)).any():
        return 1.0
    measured = steps[is_known].mean()
    return float(
        np.sqrt(max(measured - added[is_known].mean(), _LEAST_TRUE_SHARE * measured, 1e-10))
    )


def course(times: np.ndarray, intervals: np.ndarray, seed: int) -> xr.Dataset:
    """The point process's rate and spread, at each beat that ends a normal interval."""
    names, parts = {"rate": "bpm", "spread": "s"}, []
    methods = set()
    for part in segments(len(times), _MOST_BEATS, _MARGIN):
        own = intervals[part.start : part.stop]
        period = float(np.nanmedian(np.append(own[np.isfinite(own)][:10], np.nanmedian(intervals))))
        found, name = _point_process(np.append(own, [np.nan] * (-len(own) % _BLOCK)), period, seed)
        methods.add(name)
        parts.append(
            found.isel(time=slice(part.keep_start - part.start, part.keep_stop - part.start))
        )
    is_known = np.isfinite(intervals)
    columns = {
        name + end: (np.concatenate([own[name + end].values for own in parts])[is_known], units)
        for name, units in names.items()
        for end in ("", "_sd")
    }
    return series(times[is_known], columns).assign_attrs(method=", ".join(sorted(methods)))


def _point_process(intervals: np.ndarray, period: float, seed: int) -> tuple[xr.Dataset, str]:
    try:
        found = LaplaceSmoother(point_process).run(seed, intervals, period=period)
        return found["smoothed"].to_dataset(), found.attrs["method"]
    except InferenceError:  # abrupt changes can leave no clear mode
        found = ParticleFilter(point_process, num_particles=2000, pit=False).run(
            seed, intervals, period=period
        )
        return found["filtered"].to_dataset(), found.attrs["method"]

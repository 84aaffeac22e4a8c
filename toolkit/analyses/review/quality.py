"""How far each channel's beats stand above its noise, over time."""

import numpy as np
import xarray as xr

from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps, segments
from cardiozoo.analyses.common.memory import tidily
from cardiozoo.analyses.review.beats import period_of
from cardiozoo.analyses.review.channels import Channel, channels_of, pace_of
from cardiozoo.analyses.review.shapes import NO_SHAPE

NOISY_DB = 6.0  # the noise's sd is then over a sixth of the QRS complex's height
# Hz, at an adult's pace. Drift below these and hum above them do not hide a beat.
_BANDS = {"ecg": (1.0, 40.0), "pulse": (0.5, 10.0), "bcg": (1.5, 15.0), "scg": (5.0, 40.0)}
_WINDOW_BEATS = 2.5
_WINDOWS_AT_ONCE = 90  # the mean beats are learned anew after so many, as they drift
_LEAD_IN = 0.35  # of an interval, that belongs to the beat which ends it
_DEAD_GAIN = 0.1  # a lead that shows less of its usual beat shows none, however quiet it is
_LIMITS = (-20.0, 60.0)  # dB
_NO_BEAT = -1


def signal_quality(result: xr.DataTree, shape_ids: np.ndarray) -> xr.Dataset:
    """`snr` over (window, channel), as in the MIT-BIH noise stress test: an eighth of the beat's
    squared height, over the noise's power. It is NaN where most of the window is missing, or
    is quiet and has no beat."""
    beats, channels, fs = result["beats"].dataset, channels_of(result), result.attrs["fs"]
    if "model" in result.attrs:  # a variant may take noise for signal
        channels = [own._replace(clean=None) for own in channels]
    period, anchors = (
        period_of(beats) * fs,
        {result.attrs["kind"]: (beats["time"].values, shape_ids)},
    )
    if "foot" in beats:  # a pulse may come after the next beat, so it is timed by its own foot
        feet = np.sort(beats["foot"].dropna("beat").values)
        anchors["pulse"] = feet, np.zeros(len(feet), int)
    window, length = round(_WINDOW_BEATS * period), len(channels[0].values)
    edges, rows, pace = [], [], pace_of(result)
    for part in tidily(segments(length, _WINDOWS_AT_ONCE * window, window)):
        count = max(round((part.keep_stop - part.keep_start) / window), 1)
        size = (part.keep_stop - part.keep_start) // count
        samples = part.keep_start + np.arange(count * size).reshape(count, size)
        cells = {
            kind: _cells(samples, fs * at, ids, round(period))
            for kind, (at, ids) in anchors.items()
        }
        around, inside = slice(part.start, part.stop), samples - part.start
        rows.append(
            [
                _snr(own, around, inside, cells.get(own.kind, cells[channels[0].kind]), fs / pace)
                for own in channels
            ]
        )
        edges.append(samples[:, 0])
    seconds = np.append(np.concatenate(edges), length) / fs
    variables = {
        "start": ("window", seconds[:-1], {"units": "s"}),
        "stop": ("window", seconds[1:], {"units": "s"}),
        "snr": (("window", "channel"), np.hstack(rows).T.astype(np.float32), {"units": "dB"}),
    }
    return xr.Dataset(variables, {"channel": [own.name for own in channels]})


def _cells(samples: np.ndarray, places: np.ndarray, ids: np.ndarray, period: int) -> np.ndarray:
    """Samples at one lag from beats of one shape share a number. It is 0 about a beat of no
    shape, and `_NO_BEAT` far from any."""
    near = slice(*np.searchsorted(places, [samples.min() - period, samples.max() + period]))
    if not len(places := places[near].round().astype(int)):
        return np.full(samples.shape, _NO_BEAT)
    owner = np.searchsorted(places[1:] - _LEAD_IN * np.minimum(np.diff(places), period), samples)
    lag, shape = samples - places[owner] + period // 2, ids[near][owner]
    is_near = (lag >= 0) & (lag < 1.5 * period)
    return np.where(is_near, (1 + 2 * period * shape + lag) * (shape != NO_SHAPE), _NO_BEAT)


def _snr(
    channel: Channel, around: slice, inside: np.ndarray, cells: np.ndarray, fs: float
) -> np.ndarray:
    """For each row of `inside`. A denoised ECG's noise is what its posterior mean leaves; any
    other channel's is what the mean beats leave."""

    def filtered(values: np.ndarray) -> np.ndarray:
        low, high = _BANDS[channel.kind]
        steady = bandpass(bridge_gaps(values), fs, low, None)
        return bandpass(steady, fs, None, high, order=8)[inside]  # steep, as hum is near

    raw = channel.values[around]
    is_seen = np.isfinite(raw)[inside]
    if not (has_data := is_seen.mean(1) > 0.5).any():
        return np.full(len(inside), np.nan)
    x, noise = filtered(raw), np.ones(len(inside))
    for _ in range(2):  # the second time, noisy windows count for little
        weights = (
            is_seen * (cells > 0) / np.maximum(noise, np.median(noise[has_data]))[:, None] ** 2
        )
        expected, height = _mean_beats(x, cells.clip(0), weights)
        gain = _gains(x, expected * is_seen)
        noise = _sd(x - gain[:, None] * expected) + 1e-100
    if channel.kind == "ecg" and channel.clean is not None:
        noise = _sd(filtered(raw - channel.clean[around])) + 1e-100
    ratio = np.interp(gain, [_DEAD_GAIN, 1], [0, 1]) * height / np.sqrt(8) / noise
    snr = (20 * np.log10(ratio + 1e-100)).clip(*_LIMITS)
    has_beat = (cells != _NO_BEAT).mean(1) >= 0.5 / _WINDOW_BEATS  # one at its edge fills as much
    return np.where(has_data & (has_beat | (snr < NOISY_DB)), snr, np.nan)


def _mean_beats(x: np.ndarray, cells: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, float]:
    """At each sample the mean of the other beats, and the height of the commonest mean beat."""
    weights = weights / (weights.max() or 1.0)
    sums, totals = (np.bincount(cells.ravel(), own.ravel()) for own in (weights * x, weights))
    expected = (sums[cells] - weights * x) / (totals[cells] - weights + 1e-6)
    is_common = totals >= totals.max() / 2
    return expected, float(np.ptp(sums[is_common] / (totals[is_common] + 1e-6)))


def _gains(x: np.ndarray, expected: np.ndarray) -> np.ndarray:
    """Near 0 where a lead has come off, and 1 where no beat is expected."""
    power = (expected**2).sum(1)
    prior = 0.02 * power.mean() + 1e-200
    return ((x * expected).sum(1) + prior) / (power + prior)


def _sd(rows: np.ndarray) -> np.ndarray:
    """From the median size, which one misfitting complex does not move."""
    return 1.48 * np.median(np.abs(rows), 1)

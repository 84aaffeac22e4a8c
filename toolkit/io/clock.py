"""Finds the sampling period and the gaps in time stamps that are rounded, jittered or bunched."""

from dataclasses import dataclass, field, replace

import numpy as np

from cardiozoo.errors import InputError

_DAY, _HOUR = 86400.0, 3600.0
_FITTED_POINTS = 200_000
_LEVEL_POINTS = 100  # on each side of a long step, to tell a gap from a late stamp
_LONGEST_BURST = 500
_WANDER_SECONDS = 0.1
_STALL_SECONDS = 0.25


@dataclass(frozen=True)
class Clock:
    """`missing[k]` samples are absent before row `gap_rows[k]`. `fault` rules out the rate."""

    period: float = np.nan
    gap_rows: np.ndarray = field(default_factory=lambda: np.zeros(0, int))
    missing: np.ndarray = field(default_factory=lambda: np.zeros(0))
    scatter: float = np.inf  # how far stamps stray from even spacing, in periods
    precision: float = 0.0  # of the period, relative
    allowance: float = 0.0  # the scatter that rounding and drift explain
    fault: str = ""

    @property
    def rate(self) -> float:
        """The roundest rate that the stamps cannot tell from the fitted one."""
        exact = 1 / self.period
        rounded = (round(exact, digits) for digits in range(12))
        return next((r for r in rounded if abs(r - exact) <= self.precision * exact), exact)

    def in_units(self, seconds: float) -> "Clock":
        """The clock in seconds, given the length of the stamps' unit."""
        period = self.period * seconds
        stray = (self.scatter - self.allowance) * period
        uneven = "is unevenly spaced" if stray > _WANDER_SECONDS else ""
        # Stamps that come in bursts are times of arrival, where a short stall loses no sample.
        real = (self.missing * period > _STALL_SECONDS) | (self.scatter < 0.6)
        return replace(
            self,
            period=period,
            gap_rows=self.gap_rows[real],
            missing=self.missing[real],
            fault=self.fault or uneven,
        )


def agree(one: float, other: float) -> bool:
    """Whether two rates differ by no more than a device's clock does from its label."""
    return abs(one - other) <= 0.02 * max(one, other)


def unwrap_clock(seconds: np.ndarray) -> np.ndarray:
    """Carry a time of day over midnight, and minutes and seconds over the hour. In place."""
    rows = np.flatnonzero(np.isfinite(seconds))
    falls = np.flatnonzero(np.diff(seconds[rows]) < -_HOUR / 2)[:1000]
    for row, before, after in [(rows[k + 1], *seconds[rows[k : k + 2]]) for k in falls]:
        if before < _DAY and before - after > _DAY / 2:
            seconds[row:] += _DAY
        elif before < _HOUR:
            seconds[row:] += _HOUR
    return seconds


def fit_clock(stamps: np.ndarray) -> Clock:
    """Rows are taken as evenly spaced samples, apart from gaps, where the stamps jump for good."""
    rows = _dated_rows(stamps)
    times = stamps if rows is None else stamps[rows]
    if len(times) < (2 if rows is None else 3):
        return Clock(fault="hardly advances")
    steps = np.empty(len(times) - 1, np.float32)
    np.subtract(times[1:], times[:-1], out=steps, casting="unsafe")
    if np.mean(steps < 0) > 0.9:
        raise InputError("Its times run backwards. Sort the rows from first to last.")
    jumps = _jumps_on_grid(steps) if rows is None else None
    on_grid = jumps is not None
    if jumps is None:
        rows = np.arange(len(times)) if rows is None else rows
        jumps = _lasting_jumps(rows, times, steps)
    clock = _fit_line(rows, times, jumps)
    if not 0 < clock.period < np.inf:
        return Clock(fault="does not rise steadily")
    period = 1 / clock.rate if clock.period < 1 else clock.period  # a round rate, if seconds
    if on_grid or rows is None:
        shifts, gap_rows = times[jumps + 1] - times[jumps] - period, jumps + 1
    else:
        shifts, gap_rows = _shifts(rows, times, jumps, period, jumps), rows[jumps + 1]
    clock = replace(clock, gap_rows=gap_rows, missing=np.maximum(np.round(shifts / period), 0))
    if steps.min() < -max(250 * period, 0.25 * np.ptp(times[:: len(times) // 99 + 1])):
        row = int(steps.argmin()) + 1
        return Clock(fault=f"jumps back at data row {(row if rows is None else rows[row]) + 1}")
    return clock


def _dated_rows(stamps: np.ndarray) -> np.ndarray | None:
    """The first rows of those that share a stamp, have none or came in a burst; None for all."""
    fresh = np.isfinite(stamps)
    fresh[1:] &= stamps[1:] != stamps[:-1]
    if (lag := min(len(stamps) // 10, _LONGEST_BURST)) > 3:
        step, pace = (np.median(_thinned(stamps[k:]) - _thinned(stamps[:-k])) / k for k in (1, lag))
        if 0 < step < pace / 5:
            fresh[1:] &= np.abs(np.diff(stamps)) > pace / 2
    if fresh.all():
        return None
    rows = np.flatnonzero(fresh)
    begins_mid_tick = len(rows) > 3 and rows[1] - rows[0] < rows[2] - rows[1] - 1
    return rows[1:] if begins_mid_tick else rows


def _jumps_on_grid(steps: np.ndarray) -> np.ndarray | None:
    """The steps over missing samples, if all the short steps are plainly one or two periods."""
    some = _thinned(steps)
    period = np.quantile(some, 0.5, method="lower")
    single = some[np.abs(some - period) < period / 2]
    if not len(single):
        return None
    period = single.mean()
    if steps.min() < 0.55 * period or ((steps > 1.45 * period) & (steps < 1.55 * period)).any():
        return None
    jumps = np.flatnonzero(steps > 1.5 * period)
    # 900 Hz rounded to 1 ms looks like 1000 Hz that drops a sample like clockwork.
    doubles = jumps[steps[jumps] < 2.5 * period]
    if len(doubles) > 4 and abs(np.log10(period) - np.round(np.log10(period))) < 1e-3:
        low, high = np.quantile(np.diff(doubles), [0.15, 0.85])
        if high - low <= 1:
            return np.setdiff1d(jumps, doubles)
    return jumps


def _lasting_jumps(rows: np.ndarray, times: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """The long steps that the following stamps do not make up for."""
    lag = int(np.clip(len(times) // 10, 1, 100))
    spans = _thinned(times[lag:]) - _thinned(times[:-lag])
    period = np.median(spans / (_thinned(rows[lag:]) - _thinned(rows[:-lag])))
    excess = steps - np.float32(period) * np.diff(rows).astype(np.float32)
    # Jitter goes both ways and a gap only one, so the short steps measure the jitter.
    jitter = min(-1.5 * np.quantile(_thinned(excess), 0.02), -1.05 * excess.min())
    long = np.flatnonzero(excess > max(0.5 * period, jitter))
    lasting = long[_shifts(rows, times, long, period) > 0.6 * excess[long]]
    # Next to a true gap any long step seems to last, so a step must explain most of its shift
    # or stand out from the jitter; and is then judged again between the others.
    plain = excess[lasting] > max(3 * jitter, 1.5 * np.median(_thinned(steps)))
    lasting = lasting[plain | (_shifts(rows, times, lasting, period) < 5 * excess[lasting])]
    return lasting[_shifts(rows, times, lasting, period, lasting) > 0.5 * period]


def _shifts(
    rows: np.ndarray,
    times: np.ndarray,
    jumps: np.ndarray,
    period: float,
    walls: np.ndarray | None = None,
) -> np.ndarray:
    """How much later the stamps run after each jump than before, looking no further than walls."""
    walls = np.concatenate([[-1], [] if walls is None else walls, [len(times) - 1]]).astype(int)
    reach = np.arange(_LEVEL_POINTS)
    shifts = np.empty(len(jumps))
    for first in range(0, len(jumps), 4096):
        at = jumps[first : first + 4096, None]
        low = walls[np.searchsorted(walls, at) - 1] + 1
        high = walls[np.searchsorted(walls, at, "right")]
        before = at - reach % np.minimum(at - low + 1, _LEVEL_POINTS)
        after = at + 1 + reach % np.minimum(high - at, _LEVEL_POINTS)
        early, late = (
            np.median(times[side] - times[at] - period * (rows[side] - rows[at]), axis=1)
            for side in (before, after)
        )
        shifts[first : first + 4096] = late - early
    return shifts


def _fit_line(rows: np.ndarray | None, times: np.ndarray, jumps: np.ndarray) -> Clock:
    """One slope by least squares, with an intercept for each run between gaps."""
    points = _spread(len(times))
    _, run, sizes = np.unique(
        np.searchsorted(jumps, points), return_inverse=True, return_counts=True
    )
    x, y = (points if rows is None else rows[points]).astype(float), times[points] - times[0]
    x, y = (v - (np.bincount(run, v) / sizes)[run] for v in (x, y))
    period = (x @ y) / (x @ x)
    errors = np.abs(y / period - x)
    length = np.sqrt(12 * np.mean(x**2))  # of a typical run, in rows
    last_bit = np.spacing(abs(times[0])) / period
    stride = 1 if rows is None else np.median(np.diff(rows[:_FITTED_POINTS]))
    return Clock(
        float(period),
        scatter=float(np.quantile(errors, 0.99)),
        precision=float(max(max(3 * np.sqrt(np.mean(errors**2)), last_bit) / length, 1e-9)),
        allowance=float(stride + 2e-4 * length),
    )


def _thinned(values: np.ndarray) -> np.ndarray:
    return values[_spread(len(values))]


def _spread(length: int) -> np.ndarray:
    """Stretches of indices from all over. A stride could lock onto the pattern of the rounding."""
    if length <= _FITTED_POINTS:
        return np.arange(length)
    starts = np.linspace(0, length - 1000, _FITTED_POINTS // 1000).astype(int)
    return (starts[:, None] + np.arange(1000)).ravel()

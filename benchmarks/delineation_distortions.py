"""The random distortions that multiply the marked beats for training."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from delineation_examples import WIDE, Examples

from cardiozoo.analyses.common.dsp import bandpass
from cardiozoo.analyses.delineation.propose.windows import OFFSETS, WINDOW_FS, BeatWindows

KNOTS = np.array([-0.5, -0.2, -0.06, 0.0, 0.06, 0.2, 0.82])  # s; each span stretches by itself
# By point, in s: how far another reader of other people would stray from these marks.
MARK_SCATTER = np.array([5, 4.5, 6, 6, 5, 6.5, 8, 9, 12]) / 1000


class Dice(NamedTuple):
    """Columns of random numbers, for rows that hold the `leads` of each beat in turn."""

    rng: np.random.Generator
    rows: int
    leads: int

    def of_lead(self) -> "Dice":
        return self._replace(leads=1)

    def normal(self, sd: Any, columns: int = 1) -> np.ndarray:
        return sd * self.rng.normal(size=(self.rows // self.leads, columns)).repeat(self.leads, 0)

    def uniform(self, low: float, high: float) -> np.ndarray:
        return self.rng.uniform(low, high, (self.rows // self.leads, 1)).repeat(self.leads, 0)

    def some(self, chance: Any) -> np.ndarray:
        return self.uniform(0, 1) < chance


def noise_bank(rng: np.random.Generator) -> np.ndarray:
    """Muscle noise, motion and wander, of unit variance."""
    bands = ((5.0, 45.0), (1.0, 10.0), (0.3, 1.0))
    bank = np.array([bandpass(rng.normal(size=200_000), WINDOW_FS, *band) for band in bands])
    return bank / bank.std(1, keepdims=True)


def distort(batch: Examples, leads: int, noise: np.ndarray, rng: np.random.Generator) -> Examples:
    """Over the offsets that the filters read. `batch` is changed. Some distortions make up shapes
    that the databases lack."""
    dice = Dice(rng, len(batch.marks), leads)

    def in_some(wanted: np.ndarray, change: Callable[[Examples, Dice], None]) -> None:
        rows = np.flatnonzero(wanted)
        part = Examples(batch.windows.take(rows), batch.marks[rows], batch.present[rows])
        if len(rows):
            change(part, dice._replace(rows=len(rows)))
        for whole, own in zip(
            (*batch.windows, *batch[1:]), (*part.windows, *part[1:]), strict=True
        ):
            whole[rows] = own

    _mix_leads(batch, dice)
    in_some(dice.some(0.35), _repeat_wide_beats)
    in_some(dice.some(0.1), _advance_p_waves)
    is_taken_over = dice.some(0.14)  # the atria flutter or fibrillate, or the node beats alone
    _change_wave(batch, 0, dice, erased=0.07, unlike=0.22, everywhere=is_taken_over)
    _change_wave(batch, 1, dice, erased=0.04, unlike=0.12)
    in_some(dice.some(0.1), _delay_t_waves)
    in_some(dice.some(0.15), _add_u_waves)
    in_some(dice.some(0.1), _shift_st_segments)
    is_drawn = dice.some(np.where(is_taken_over, 0.2, 0.14)) & (
        np.diff(batch.marks[:, [3, 5]]) < 0.13
    )
    is_hurried = dice.some(np.where(is_taken_over, 0.4, 0.2)) & ~is_drawn
    in_some(is_hurried & dice.some(0.45), _liken_p_to_t)
    in_some(is_drawn & np.isfinite(batch.present[:, :1]), _draw_tachycardia)
    fast = _hurry(batch, is_hurried, dice)
    is_blocked = dice.some(0.1) & (np.diff(batch.marks[:, [3, 5]]) < 0.12)
    in_some(is_blocked & dice.some(0.7), _turn_t_waves_against)
    batch = _warp(batch, fast, np.where(is_blocked, dice.uniform(1.4, 2.2), 1.0), dice)
    # Or equal intervals would mark the hurried beats, among which flutter is common.
    even, beats = np.union1d(fast, np.flatnonzero(is_drawn)), batch.windows
    beats.before[even] = beats.after[even] = (beats.before[even] + beats.after[even]) / 2
    in_some(is_blocked & dice.some(0.3), _add_pacing_spikes)
    in_some(is_taken_over & (batch.present[:, :1] == 0) & dice.some(0.72), _add_atrial_waves)
    batch.marks[:] += dice.normal(MARK_SCATTER, len(MARK_SCATTER))
    return batch._replace(windows=_spoil(batch.windows, noise, dice))


def _mix_leads(batch: Examples, dice: Dice) -> None:
    """Any sum of leads is a lead too. The first changes little, as the peaks are its own."""
    beats, rows = batch.windows, np.arange(dice.rows)
    other, size = rows - rows % dice.leads + (rows + 1) % dice.leads, _qrs_size(beats, WIDE)
    share = dice.of_lead().normal(np.where(rows % dice.leads, 0.6, 0.2)[:, None])
    share *= dice.some(0.5) * (dice.leads > 1) * size / (size[other] + 1e-9)
    for part in (beats.own, beats.typical):
        part += share * part[other]
    beats.spread[:] = np.hypot(beats.spread, share * beats.spread[other])


def _change_wave(
    batch: Examples,
    wave: int,
    dice: Dice,
    erased: float,
    unlike: float,
    everywhere: Any = False,
) -> None:
    """Rescale, invert or erase the P or the T wave. In some, the neighbours' wave lies elsewhere
    or is still there, so that the filters learn to believe the beat itself."""
    (beats, marks, present), each = batch, dice.of_lead()
    ends = marks[:, [(0, 2), (5, 8)][wave]]
    known = np.isfinite(ends).all(1, keepdims=True)
    shape = _wave_between(beats.typical, np.where(known, ends, 0.0))
    gain = np.exp(dice.normal(0.35) + each.normal(0.3)) * np.where(each.some(0.15), -1, 1)
    gain *= np.where(each.some(0.06), 0.3, 1.0)  # a faint wave is sought where it is due
    gone = (dice.some(erased) | everywhere) & known
    own = np.where(gone, 0.0, gain * shape)
    room = np.nan_to_num(marks[:, [3]] - marks[:, [2]] if wave == 0 else 0.06)
    lag = (1 - 2 * wave) * np.minimum(dice.normal(0.06), room)
    theirs = _at(shape, WIDE - lag) * np.where(dice.some(0.3), gain, np.abs(gain))
    theirs *= gone | dice.some(0.85)
    share = dice.uniform(0.3, 0.97) * dice.some(np.where(gone, 0.5, unlike) * (1 - everywhere))
    beats.own[:] += own - shape
    beats.typical[:] += own - shape + share * (theirs - own)
    beats.spread[:] = np.hypot(beats.spread, np.sqrt(share * (1 - share)) * (theirs - own))
    present[gone[:, 0], wave], marks[gone[:, 0], 6 * wave : 6 * wave + 3] = 0.0, np.nan


def _repeat_wide_beats(batch: Examples, dice: Dice) -> None:
    """Ventricular and paced beats become a steady rhythm, most with P waves, so that the width of
    a complex tells the filters nothing of the atria."""
    (beats, marks, present), each = batch, dice.of_lead()
    is_unusual = np.abs(beats.own - beats.typical).max(1, keepdims=True) > 0.5 * _qrs_size(
        beats, WIDE
    )
    is_unusual = is_unusual[:: dice.leads].repeat(dice.leads, 0)
    chosen = (present[:, 0] == 0) & (is_unusual | (np.diff(marks[:, [3, 5]]) > 0.13))[:, 0]
    end = np.nan_to_num(marks[:, [3]], nan=-0.09) - dice.uniform(0.02, 0.11)
    width, period = dice.uniform(0.08, 0.13), dice.uniform(0.7, 1.1)
    around = np.column_stack([np.nan_to_num(marks[:, 3], nan=-0.1), np.full(dice.rows, 0.5)])
    beat = _wave_between(beats.own, around)
    share = ((WIDE - end) / width + 1).clip(0, 1)
    height = 0.08 * np.exp(dice.normal(0.4) + each.normal(0.4)) * np.where(each.some(0.5), -1, 1)
    has_p = dice.some(0.6)
    height *= has_p
    beat += (
        height * np.ptp(beat, axis=1, keepdims=True) * np.sin(np.pi * share) ** 1.5 * (share < 1)
    )
    rhythm = sum(_at(beat, WIDE + k * period) for k in (-1, 0, 1))
    beats.own[chosen] = beats.typical[chosen] = rhythm[chosen]
    beats.spread[chosen] = np.quantile(beats.spread[chosen], 0.2, axis=1, keepdims=True)
    beats.before[chosen] = beats.after[chosen] = period[chosen, 0]
    beats.irregularity[chosen] = dice.uniform(0.0, 0.04)[chosen, 0]
    marks[chosen, :3] = np.where(has_p, end - width * [1, 0.5, 0], np.nan)[chosen]
    present[chosen, 0] = has_p[chosen, 0]
    marks[chosen, 6:] = np.where(marks[chosen, 8:] < 0.5, marks[chosen, 6:], np.nan)


def _advance_p_waves(batch: Examples, dice: Dice) -> None:
    """A long PR interval."""
    beats, marks, _ = batch
    room = np.minimum(beats.before[:, None] - 0.45, 0.42) + marks[:, [0]]
    lead = np.nan_to_num(dice.uniform(0, 1) * room.clip(0) + 0 * marks[:, [2]])
    for part in (beats.own, beats.typical):
        wave = _wave_between(part, np.nan_to_num(marks[:, [0, 2]]))
        part += _at(wave, WIDE + lead) - wave
    marks[:, :3] -= lead


def _turn_t_waves_against(batch: Examples, dice: Dice) -> None:
    """After a wide complex the T wave is large, points the other way, and leaves no flat ST."""
    beats, marks, _ = batch
    known = np.isfinite(marks[:, [3, 5, 7, 8]]).all(1, keepdims=True)
    start, peak, end = np.where(known, marks[:, [5, 7, 8]], [0.1, 0.2, 0.3]).T[..., None]
    area = _wave_between(beats.typical, np.nan_to_num(marks[:, [3, 5]])).sum(1, keepdims=True)
    rise = ((WIDE - start) / np.maximum(peak - start, 0.02)).clip(0, 1)
    fall = ((end - WIDE) / np.maximum(end - peak, 0.02)).clip(0, 1)
    shape = np.sin(np.pi / 2 * rise) ** dice.uniform(0.6, 2) * np.sin(np.pi / 2 * fall) ** 1.7
    wave = -np.sign(area) * _qrs_size(beats, WIDE) * dice.of_lead().uniform(0.12, 0.45) * shape
    change = known * (wave - _wave_between(beats.typical, np.hstack([start, end])))
    beats.own[:] += change
    beats.typical[:] += change
    marks[known[:, 0], 6] = np.nan


def _add_pacing_spikes(batch: Examples, dice: Dice) -> None:
    beats, marks, _ = batch
    lag = OFFSETS - np.nan_to_num(marks[:, [3]], nan=9.0) - 0.008
    height = _qrs_size(beats, OFFSETS) * dice.of_lead().normal(0.5)
    spike = height * np.exp(-0.5 * (lag / dice.uniform(0.004, 0.007)) ** 2)
    beats.own[:] += spike
    beats.typical[:] += spike


def _delay_t_waves(batch: Examples, dice: Dice) -> None:
    """A long and flat ST segment."""
    beats, marks, _ = batch
    room = np.minimum(beats.after[:, None] - 0.3, 0.65) - marks[:, [8]]
    lag = np.nan_to_num(dice.uniform(0, 1) * room.clip(0) + 0 * marks[:, [6]])
    for part in (beats.own, beats.typical):
        wave = _wave_between(part, np.nan_to_num(marks[:, [6, 8]]))
        part += _at(wave, WIDE - lag) - wave
    marks[:, 6:] += lag


def _add_u_waves(batch: Examples, dice: Dice) -> None:
    beats, marks, _ = batch
    wave = _wave_between(beats.typical, np.nan_to_num(marks[:, [5, 8]]))
    height = np.take_along_axis(wave, np.abs(wave).argmax(1)[:, None], 1)
    height *= (0.15 + dice.of_lead().normal(0.12)) * (beats.after[:, None] > 0.7)
    lag = WIDE - np.nan_to_num(marks[:, [8]], nan=9.0) - dice.uniform(0.06, 0.1)
    bump = height * np.exp(-0.5 * (lag / dice.uniform(0.025, 0.04)) ** 2)
    beats.own[:] += bump
    beats.typical[:] += bump


def _shift_st_segments(batch: Examples, dice: Dice) -> None:
    """Depressed or raised from the end of the QRS complex, and back by the T wave's peak."""
    beats, marks, _ = batch
    start, end = np.nan_to_num(marks[:, [5, 7]], nan=9.0).T[..., None]
    rise = ((WIDE - start) / 0.03 + 1).clip(0, 1) * (end < 9)
    fall = ((end - WIDE) / np.maximum(end - start, 0.02) / dice.uniform(0.4, 1)).clip(0, 1)
    shift = _qrs_size(beats, WIDE) * dice.of_lead().normal(0.1) * np.sin(np.pi / 2 * rise * fall)
    beats.own[:] += shift
    beats.typical[:] += shift


def _liken_p_to_t(batch: Examples, dice: Dice) -> None:
    """As the rate rises the P wave grows and the T wave shrinks, until they look like flutter."""
    (beats, marks, _), each = batch, dice.of_lead()
    spans = np.nan_to_num(marks[:, [0, 2]]), np.nan_to_num(marks[:, [5, 8]] + 0 * marks[:, [7]])
    p, t = (np.ptp(_wave_between(beats.typical, own), axis=1, keepdims=True) for own in spans)
    ratio = 0.65 * np.exp(dice.normal(0.3) + each.normal(0.25)) * t / (p + 1e-9)
    gain = np.where(p * t > 0, ratio.clip(1, 4), 1.0)
    for part in (beats.own, beats.typical):
        part += (gain**0.6 - 1) * _wave_between(part, spans[0])
        part += (gain**-0.4 - 1) * _wave_between(part, spans[1])


def _draw_tachycardia(batch: Examples, dice: Dice) -> None:
    """Plain P and T waves about the recorded complex, timed as at 100 to 180 bpm. Hurried records
    seldom show a tall P wave close behind the T wave, so that would pass for flutter."""
    (beats, marks, present), each = batch, dice.of_lead()
    period, (qrs_on, qrs_off) = dice.uniform(0.33, 0.6), marks.T[[3, 5], :, None]
    p_on = qrs_on - dice.uniform(0.11, 0.17) * (period / 0.45) ** 0.3
    p_off = np.minimum(p_on + dice.uniform(0.075, 0.125), qrs_on - 0.005)
    t_off = np.maximum(qrs_on + dice.uniform(0.37, 0.45) * period**0.45, qrs_off + 0.12)
    t_on = t_off - dice.uniform(0.6, 1.0) * (t_off - qrs_off)
    p = np.hstack([p_on, p_on + dice.uniform(0.42, 0.6) * (p_off - p_on), p_off])
    t = np.hstack([t_on, t_on + dice.uniform(0.48, 0.68) * (t_off - t_on), t_off])
    size, has_p = _qrs_size(beats, WIDE), present[:, :1] == 1
    beat = _wave_between(beats.typical, marks[:, [3, 5]])
    sign = np.sign((beat**3).sum(1, keepdims=True))
    for points, usual, wanted in ((p, 0.1, has_p), (t, 0.19, True)):
        height = usual * np.exp(dice.normal(0.3) + each.normal(0.3)) * wanted
        height *= np.where(each.some(0.18), -sign, sign) * size
        beat += height * _bump(points, dice.uniform(1.3, 3.0))
    rhythm = sum(_at(beat, WIDE + k * period) for k in range(-3, 4))
    beats.own[:] = beats.typical[:] = rhythm
    beats.spread[:] = np.quantile(beats.spread, 0.2, axis=1, keepdims=True)
    beats.before[:] = beats.after[:] = period[:, 0]
    beats.irregularity[:] = dice.uniform(0.0, 0.03)[:, 0]
    marks[:, :3], marks[:, 6:], present[:, 1] = np.where(has_p, p, np.nan), t, 1.0


def _bump(points: np.ndarray, power: np.ndarray) -> np.ndarray:
    """Of height 1, from each row's onset, peak and offset."""
    onset, peak, offset = points.T[..., None]
    share = np.minimum((WIDE - onset) / (peak - onset), (offset - WIDE) / (offset - peak))
    return np.sin(np.pi / 2 * share.clip(0, 1)) ** power


def _hurry(batch: Examples, wanted: np.ndarray, dice: Dice) -> np.ndarray:
    """Fast rhythms are scarce: repeat some beats with no rest between; return which."""
    beats, marks, present = batch
    span = np.column_stack([np.fmin(marks[:, 0], marks[:, 3]) - 0.01, marks[:, 8] + 0.01])
    usable = np.isfinite(span).all(1) & (np.isfinite(marks[:, 0]) | (present[:, 0] == 0))
    fast = np.flatnonzero(wanted[:, 0] & usable)
    rest = np.where(present[:, :1] == 0, dice.uniform(1.05, 1.7), dice.uniform(0.85, 1.35))
    period = np.maximum(np.diff(span[fast]) * rest[fast], 0.42)
    for part in (beats.own, beats.typical):
        beat = _wave_between(part[fast], span[fast])
        part[fast] = sum(_at(beat, WIDE + k * period) for k in range(-2, 3))
    beats.before[fast] = beats.after[fast] = period[:, 0]
    beats.spread[fast] = np.median(beats.spread[fast], axis=1, keepdims=True)
    beats.irregularity[fast] = beats.irregularity[fast].clip(0, 0.02)
    return fast


def _warp(batch: Examples, fast: np.ndarray, widening: np.ndarray, dice: Dice) -> Examples:
    """Stretch time piece by piece, the QRS complex by `widening` too, and misplace the R peak."""
    beats, stretch = batch.windows, np.exp(dice.normal(0.11) + dice.normal(0.12, 6))
    # A quick heart shortens its T wave and its rest, but hardly its P wave.
    stretch[fast] *= dice.uniform(1.0, 1.55)[fast] ** np.array([1.4, 0.1, 0.3, 0.3, 1.3, 1.3])
    source = np.cumsum(np.pad(stretch * np.diff(KNOTS), ((0, 0), (1, 0))), axis=1)
    source += dice.normal(np.where(dice.some(0.2), 0.024, 0.008)) - source[:, [3]]
    knots = KNOTS + (widening - 1) * KNOTS.clip(-0.04, 0.045)
    places = np.array([np.interp(OFFSETS, *pair) for pair in zip(knots, source, strict=True)])
    own, typical, spread, seen = (_at(part, places) for part in beats[:4])
    source, knots = (np.hstack([a[:, :1] - 50, a, a[:, -1:] + 50]) for a in (source, knots))
    times = np.column_stack([batch.marks, -beats.before, beats.after])
    times = np.array([np.interp(*rows) for rows in zip(times, source, knots, strict=True)])
    before, after = np.maximum(-times[:, 9], 0.2), np.maximum(times[:, 10], 0.2)
    windows = BeatWindows(own, typical, spread, seen > 0.999, before, after, beats.irregularity)
    return Examples(windows, times[:, :9], batch.present)


def _add_atrial_waves(batch: Examples, dice: Dice) -> None:
    """Flutter that drives every second to fifth beat, or quicker waves that keep no step."""
    beats, each, interval = batch.windows, dice.of_lead(), batch.windows.before[:, None]
    is_locked = (np.abs(np.log(beats.after / beats.before)) < 0.1)[:, None] & dice.some(0.8)
    locked = interval / np.maximum(np.round(interval / dice.uniform(0.19, 0.25)), 2)
    phase = 2 * np.pi * OFFSETS / np.where(is_locked, locked, dice.uniform(0.13, 0.26))
    phase += dice.uniform(0, 2 * np.pi) + each.normal(0.5)
    # From a sawtooth to separate bumps, by the second and third harmonics.
    lean, sharpness = each.uniform(-np.pi / 2, np.pi / 2), each.uniform(0.15, 0.6)
    wave = sum(sharpness**k * np.cos((k + 1) * phase + k * lean) for k in range(3))
    wave *= _qrs_size(beats, OFFSETS) * np.where(each.some(0.5), -0.045, 0.045)
    wave *= np.exp(dice.normal(0.5) + each.normal(0.5))
    beats.own[:] += wave
    beats.typical[:] += np.where(is_locked, 1.0, 0.25) * wave
    beats.spread[:] = np.hypot(beats.spread, ~is_locked * wave.std(1, keepdims=True))
    is_uneven = ~is_locked[:, 0]
    beats.irregularity[is_uneven] = dice.uniform(0.05, 0.3)[is_uneven, 0]


def _spoil(beats: BeatWindows, noise: np.ndarray, dice: Dice) -> BeatWindows:
    """Add noise, lose a lead, cut off an end, take the neighbours away, flip the sign."""
    (own, typical, spread, seen), each = beats[:4], dice.of_lead()
    size, is_spare = _qrs_size(beats, OFFSETS), (np.arange(dice.rows) % dice.leads > 0)[:, None]
    is_off = is_spare & each.some(0.04)
    own, typical = own * ~is_off, typical * ~is_off
    for kind, level in zip(noise, (0.012, 0.008, 0.03), strict=True):
        sd = size * level * np.exp(each.normal(0.95)) * (each.some(0.35) | is_off)
        starts = dice.rng.integers(len(kind) - len(OFFSETS), size=(2, dice.rows, 1))
        first, second = sd * kind[starts + np.arange(len(OFFSETS))]
        own, typical, spread = own + first, typical + 0.3 * second, np.hypot(spread, sd)
    edge = dice.uniform(-0.45, 0.6)
    beyond = (np.abs(edge) > 0.03) & (OFFSETS * np.sign(edge) > np.abs(edge))
    seen = seen & ~(dice.some(0.05) & beyond) & ~(is_off & each.some(0.5))
    alone, sign = dice.some(0.06), np.where(each.some(0.5), -1.0, 1.0)
    # As `cut_windows` does. Or a base at zero would give away the made-up beats that have P waves.
    level = np.median(typical[:, ::4], axis=1, keepdims=True)
    own, typical = (own - level) * seen, typical - level
    typical, spread = np.where(alone, own, typical), np.where(alone, 0.0, spread)
    return beats._replace(own=sign * own, typical=sign * typical, spread=spread, seen=seen)


def _qrs_size(beats: BeatWindows, offsets: np.ndarray) -> np.ndarray:
    return np.ptp(beats.typical[:, np.abs(offsets) < 0.08], axis=1, keepdims=True)


def _wave_between(rows: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """Each row less the straight line between its two ends; zero outside them."""
    share = (WIDE - ends[:, :1]) / np.maximum(np.diff(ends), 1e-9)
    levels = _at(rows, ends)
    return np.where((share > 0) & (share < 1), rows - levels[:, :1] - share * np.diff(levels), 0.0)


def _at(rows: np.ndarray, times: np.ndarray) -> np.ndarray:
    places = np.clip((times - WIDE[0]) * WINDOW_FS, 0, len(WIDE) - 1.001)
    left = places.astype(int)
    share, left = places - left, left + len(WIDE) * np.arange(len(rows))[:, None]
    return (1 - share) * rows.take(left) + share * rows.take(left + 1)

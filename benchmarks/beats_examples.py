"""Labelled ECG for `beats_train.py`: PhysioNet's records, warped and corrupted at random."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import wfdb
from databases import BEATS, is_held_out
from scipy import fft, signal

from cardiozoo.analyses.beats.propose.network import FS
from cardiozoo.analyses.common.dsp import bandpass, bridge_gaps

SHARES = {"mitdb": 0.28, "svdb": 0.2, "ludb": 0.3, "qtdb": 0.14, "cpsc2021": 0.08}
ODD_SHAPES = list("VrFEafQ")
_EXTENSIONS = {"ludb": "ii", "qtdb": "q1c"}
_BORROWED = ("sel1", "sel2", "sel8")  # with three digits, QT records cut from the other two sets
_SOURCE_FS = 500


class Source(NamedTuple):
    """A whole number of beats, so that it can repeat."""

    leads: np.ndarray  # (lead, sample), in units of a typical beat
    beats: np.ndarray  # s
    is_odd: np.ndarray


class Example(NamedTuple):
    leads: np.ndarray  # (lead, sample) at `FS`
    beats: np.ndarray  # s
    is_odd: np.ndarray
    speed: float


def sources(folder: Path, spare_wave_marks: bool) -> Iterator[Source]:
    for header in sorted(folder.glob("*.hea")):
        is_borrowed = header.stem.startswith(_BORROWED) and len(header.stem) == 6
        if is_borrowed or is_held_out(folder, header.stem):
            continue
        if spare_wave_marks and (folder.parent / "qtdb" / f"sel{header.name}").exists():
            continue
        record = wfdb.rdrecord(path := str(header.with_suffix("")))
        marks = wfdb.rdann(path, _EXTENSIONS.get(folder.name, "atr"))
        keep = np.isin(marks.symbol, BEATS)
        beats, is_odd = marks.sample[keep] / record.fs, np.isin(marks.symbol, ODD_SHAPES)[keep]
        x = np.array(
            [bandpass(bridge_gaps(own), record.fs, 0.4, None) for own in record.p_signal.T]
        )
        x = signal.resample_poly(x, _SOURCE_FS, round(record.fs), axis=1)
        # In the QT Database, a long interval may hold beats that were left unmarked.
        longest = 1.4 * np.quantile(np.diff(beats), 0.25) if folder.name == "qtdb" else np.inf
        for first, last in pairwise([0, *np.flatnonzero(np.diff(beats) > longest) + 1, len(beats)]):
            if last - first >= (12 if folder.name == "qtdb" else 5):
                yield _cycle(x, beats[first:last], is_odd[first:last])


def _cycle(x: np.ndarray, beats: np.ndarray, is_odd: np.ndarray) -> Source:
    lead_in = min(0.35 * np.diff(beats)[-1], 0.35 * np.median(np.diff(beats)), beats[0])
    start, stop = (round((beats[k] - lead_in) * _SOURCE_FS) for k in (0, -1))
    x = x[:, start:stop] - np.linspace(0, x[:, stop] - x[:, start], stop - start, axis=1)
    x, beats = x - np.median(x, 1, keepdims=True), beats[:-1] - start / _SOURCE_FS
    near = (beats[:, None] * _SOURCE_FS + np.arange(-30, 30)).astype(int) % x.shape[1]
    size = np.median(np.ptp(x[:, near], axis=2), axis=1, keepdims=True)
    return Source((x / (size + 1e-9)).astype(np.float32), beats, is_odd[:-1])


class Examples:
    def __init__(
        self, data: Path, seed: int, blocking: float = 0.08, spare_wave_marks: bool = False
    ) -> None:
        """`blocking` is the share of examples in which some P waves have no beat. To
        `spare_wave_marks` is to leave out every patient of the QT Database and LUDB."""
        self._rng, self._blocking = np.random.default_rng(seed), blocking
        names = [own for own in SHARES if not (spare_wave_marks and own in _EXTENSIONS)]
        self._sources = [list(sources(data / name, spare_wave_marks)) for name in names]
        self._shares = np.array([SHARES[own] for own in names]) / sum(map(SHARES.get, names))
        self._noise = {}
        for kind in ("em", "ma", "bw"):  # the first channel is left for tests
            noise = wfdb.rdrecord(str(data / "nstdb" / kind), channels=[1]).p_signal[:, 0]
            self._noise[kind] = (noise - noise.mean()) / noise.std()

    def draw(self, count: int, samples: int, speed: float | None = None) -> Example:
        """`count` leads. Without a `speed`, it is one that the network is to serve."""
        rng, t = self._rng, np.arange(samples) / FS
        speed = speed or (self._between(0.72, 2.3) if self._if(0.5) else self._between(0.9, 1.1))
        pool = self._sources[rng.choice(len(self._shares), p=self._shares)]
        x, beats, is_odd = self._warped(pool[rng.integers(len(pool))], count, t, speed)
        is_invented = self._if(0.14)
        for lead in x:
            if is_invented:
                lead[:] = self._invented(t, beats, is_odd, speed)
            elif self._if(0.16):  # flat P and T waves, or a QRS complex that is small beside them
                qrs = _bumps(t, beats[~is_odd], 0.045 / speed).clip(0, 0.6) / 0.6
                is_flat, gain = self._if(0.5), self._between(0.08, 0.5)
                lead *= 1 + (gain - 1) * (1 - qrs if is_flat else qrs)
            lead += self._other_waves(t, beats[~is_odd], speed)
        if self._if(0.5):
            x *= 1 + (self._between(0.5, 12) - 1) * _over_beats(t, beats[is_odd], speed)
        x *= np.exp(rng.uniform(0, 0.4) * self._wander(t, count))
        power = x.std(1)
        if self._if(self._blocking):  # blocked beats, whose P waves stay
            first, span = rng.uniform(-1, t[-1]), self._between(0.5, 15)
            is_lost = (beats > first) & (beats < first + span) | self._if(0.2) * (
                rng.random(len(beats)) < 0.4
            )
            x *= 1 - _over_beats(t, beats[is_lost], speed)
            beats, is_odd = beats[~is_lost], is_odd[~is_lost]
        if self._if(0.12):
            x += self._pacing(t, beats[~is_odd], speed) * rng.normal(1, 0.7, (count, 1))
        if self._if(0.03):
            x, beats, is_odd = 0 * x, beats[:0], is_odd[:0]
        shared = (
            self._artefacts(t, speed) * rng.normal(0, 1, (count, 1)) if self._if(0.25) else None
        )
        for k, lead in enumerate(x):
            if k and self._if(0.2):  # it has fallen off
                lead *= 1 - (self._burst(t) if self._if(0.5) else 1)
            own = self._artefacts(t, speed) * (1.0 if shared is None else 0.3)
            lead += power[k] * (own if shared is None else own + shared[k])
            lead[:] = self._recorded(lead)
        return Example(x, beats, is_odd, speed)

    def _if(self, chance: float) -> bool:
        return bool(self._rng.random() < chance)

    def _between(self, low: float, high: float) -> float:
        return float(low * (high / low) ** self._rng.random())

    def _warped(self, source: Source, count: int, t: np.ndarray, speed: float) -> Any:
        """At another speed and, apart from that, at another rate."""
        rng, length, total = self._rng, source.leads.shape[1], len(source.beats)
        odd = np.flatnonzero(source.is_odd)
        first = rng.choice(odd) - rng.integers(2, 6) if odd.size and self._if(0.5) else None
        turns, order = np.divmod(
            (rng.integers(total) if first is None else first) + np.arange(7 * t[-1] * speed + 4),
            total,
        )
        beats = source.beats[order := order.astype(int)] + turns * length / _SOURCE_FS
        rr, ratio = np.diff(beats), self._between(0.42, 2.2) if self._if(0.45) else 1.0
        ratio = max(ratio, min(0.21 * speed / np.median(rr), 1.0))
        wanted = rr * ratio * np.exp(rng.normal(0, 0.2 * self._if(0.15), len(rr)))
        # Slowing lengthens the rest between T and P; quickening spares only the QRS complexes.
        after, before = (
            np.where(wanted > rr, own * rr, np.minimum(0.07, 0.3 * rr)) for own in (0.58, 0.34)
        )
        moved = np.append(0, np.maximum(wanted, 1.3 * (after + before) * (wanted <= rr)).cumsum())
        knots, places = (
            np.column_stack([own[:-1] + after, own[1:] - before]).ravel() for own in (moved, beats)
        )
        start, fine = rng.uniform(knots[0], knots[2]), int(np.ceil(speed / 2.5))
        clock = start + speed * np.arange(fine * len(t)) / FS / fine
        index, part = np.divmod(np.interp(clock, knots, places) * _SOURCE_FS, 1)
        rows = rng.permutation(len(source.leads))[: max(count, 2), None]
        left, right = (source.leads[rows, (index.astype(int) + k) % length] for k in (0, 1))
        x = (left + part * (right - left)).reshape(len(rows), len(t), fine).mean(2)
        mix = np.eye(count, len(rows)) * rng.choice([-1, 1], (count, 1))
        mix += (
            rng.normal(0, 0.5, mix.shape)
            * (self._if(0.4) | (np.arange(count) >= len(rows)))[:, None]
        )
        times = (moved - start) / speed
        is_near = (times > -0.6) & (times < t[-1] + 0.6)
        mix /= np.linalg.norm(mix, axis=1, keepdims=True)
        return mix @ x, times[is_near], source.is_odd[order][is_near]

    def _invented(self, t: np.ndarray, beats: np.ndarray, is_odd: np.ndarray, speed: float) -> Any:
        """Shapes that the databases lack, such as a lone peak with hardly any other wave."""
        rng, x = self._rng, np.zeros(len(t))
        for own, width in ((beats[~is_odd], self._between(0.008, 0.022)), (beats[is_odd], 0.03)):
            x += rng.choice([-1, 1]) * _bumps(t, own, width / speed)
            for lag in (-2.2, 2.2):
                size, wide = rng.normal(0, 0.4) * self._if(0.45), self._between(0.7, 1.4)
                x += size * _bumps(t, own + lag * width / speed, wide * width / speed)
            x += rng.normal(0, 0.3) * self._if(0.5) * _bumps(t, own + 0.24 / speed, 0.05 / speed)
        return x

    def _other_waves(self, t: np.ndarray, beats: np.ndarray, speed: float) -> np.ndarray:
        """Tall T and P waves, and flutter."""
        rng, extra = self._rng, np.zeros(len(t))
        room = min(1 / speed, 1.7 * np.median(np.diff(beats))) if len(beats) > 1 else 1 / speed
        if self._if(0.3):
            width, lag = self._between(0.024, 0.07), rng.uniform(0.16, 0.36)
            extra += rng.normal(0, 0.8) * _bumps(t, beats + lag * room, width * room)
        if self._if(0.2):
            width, lag = self._between(0.015, 0.035), rng.uniform(0.11, 0.26)
            extra += rng.normal(0, 0.25) * _bumps(t, beats - lag * room, width * room)
        if self._if(0.05):
            turn = 2 * np.pi * rng.uniform(3.5, 6.5) * speed * t + 2 * self._wander(t, 1)[0]
            extra += rng.normal(0, 0.12) * (
                np.sin(turn) + 0.4 * np.sin(2 * turn + rng.uniform(0, 6))
            )
        return extra

    def _pacing(self, t: np.ndarray, beats: np.ndarray, speed: float) -> np.ndarray:
        """Spikes before the P wave, the QRS complex or both, with their recharge."""
        rng, spikes = self._rng, np.zeros(len(t))
        lags = np.array([rng.uniform(0.12, 0.36), rng.uniform(0.03, 0.09)]) / speed
        for lag in lags[[[0], [0], [1], [0, 1]][rng.integers(4)]]:
            own = beats[rng.random(len(beats)) < (1 if self._if(0.7) else 0.6)] - lag
            spikes += self._between(0.3, 8) * _bumps(t, own, self._between(0.0012, 0.005))
        tail = signal.lfilter([rng.normal(0, 0.1)], [1, -rng.uniform(0.6, 0.95)], spikes)
        return rng.choice([-1, 1]) * (spikes + tail)

    def _artefacts(self, t: np.ndarray, speed: float) -> np.ndarray:
        """In units of the clean lead's sd."""
        rng = self._rng
        noise = rng.normal(size=len(t)) * self._between(0.003, 2.8 if self._if(0.35) else 0.08)
        if self._if(0.25):
            slope = fft.rfftfreq(len(t), 1 / FS).clip(0.3) ** -rng.uniform(0.3, 1.2)
            coloured = fft.irfft(fft.rfft(rng.normal(size=len(t))) * slope, len(t))
            noise += coloured / coloured.std() * self._between(0.1, 2)
        for kind, chance in (("em", 0.5), ("ma", 0.35), ("bw", 0.2)):
            if self._if(chance):
                places = (
                    360 * t * self._between(0.7, 2 if self._if(0.4) else 1.3) * min(1.4 * speed, 1)
                )
                whole = self._noise[kind][:: rng.choice([-1, 1], p=[0.3, 0.7])]
                own = whole[
                    (first := rng.integers(len(whole) - int(places[-1]) - 2)) : first
                    + int(places[-1])
                    + 2
                ]
                own = np.interp(places, np.arange(len(own)), own) * rng.choice([-1, 1])
                is_burst = self._if(0.35)
                noise += own * (
                    self._burst(t) * self._between(1, 10) if is_burst else self._between(0.15, 3)
                )
        if self._if(0.2):  # electrodes that pop
            kicks = np.zeros(len(t))
            places = (rng.uniform(0, len(t)) + rng.normal(0, 2 * FS, rng.integers(1, 9))) % len(t)
            kicks[places.astype(int)] = rng.normal(0, self._between(2, 40), len(places))
            rise, decay = (
                np.exp(-1 / FS / self._between(0.002, 0.03)),
                np.exp(-1 / FS / self._between(0.03, 0.6)),
            )
            kicks = signal.lfilter([1 - rise], [1, -rise - decay, rise * decay], kicks)
            noise += kicks * (1.0 if self._if(0.8) else 0.3)
        if self._if(0.18):
            noise += self._jolts(t)
        if self._if(0.1):
            noise += self._between(0.05, 1.5) * np.sin(2 * np.pi * self._between(6, 100) * t)
        return noise

    def _jolts(self, t: np.ndarray) -> np.ndarray:
        """Peaks much like a QRS complex, as from tapping or walking, but each its own."""
        rng, noise = self._rng, np.zeros(len(t))
        rate, size, width = self._between(0.3, 3), self._between(1, 10), self._between(0.01, 0.04)
        lean, sign = rng.uniform(0, 0.95), rng.choice([-1, 1])
        for _ in range(4):
            kicks = np.zeros(len(t))
            places = rng.integers(len(t), size=rng.poisson(rate * t[-1] / 4))
            kicks[places] = rng.lognormal(0, 0.5, len(places)) * (sign if self._if(0.85) else -sign)
            own, lags = width * rng.lognormal(0, 0.3) * FS, np.arange(-100, 101)
            peak = np.exp(
                -(np.abs(lags / own / np.where(lags > 0, 1 + 2 * lean, 1)) ** rng.uniform(1, 2))
            )
            noise += np.convolve(kicks, peak, "same")
        return size * noise * (self._burst(t) if self._if(0.3) else 1)

    def _recorded(self, x: np.ndarray) -> np.ndarray:
        """Through some amplifier."""
        if self._if(0.07):
            limit = self._between(0.5, 3)
            x = x.clip(-limit, self._between(0.6, 1.6) * limit)
        if self._if(0.25):
            x = signal.lfilter(
                [1, -1], [1, -np.exp(-2 * np.pi * self._between(0.3, 7) / FS)], x - x[0]
            )
        if self._if(0.4):
            x = signal.sosfilt(_LOW_PASSES[self._rng.integers(len(_LOW_PASSES))], x)
        return x

    def _wander(self, t: np.ndarray, count: int) -> np.ndarray:
        knots = np.arange(0, t[-1] + 3, self._between(0.8, 3))
        return np.array(
            [np.interp(t, knots, self._rng.normal(size=len(knots))) for _ in range(count)]
        )

    def _burst(self, t: np.ndarray) -> np.ndarray:
        since = (t - self._rng.uniform(0, t[-1])) % 10
        return np.clip(np.minimum(since, self._between(0.4, 5) - since) / 0.15, 0, 1)


_LOW_PASSES = [signal.butter(3, high, fs=FS, output="sos") for high in (20, 25, 30, 40, 50, 70)]


def _bumps(t: np.ndarray, centres: np.ndarray, width: float) -> np.ndarray:
    near = np.round(centres[:, None] * FS + np.arange(-(reach := int(4 * width * FS) + 2), reach))
    heights = np.exp(-0.5 * ((near / FS - centres[:, None]) / width) ** 2)
    return np.bincount(near.clip(-1, len(t)).astype(int).ravel() + 1, heights.ravel(), len(t) + 2)[
        1:-1
    ]


def _over_beats(t: np.ndarray, beats: np.ndarray, speed: float) -> np.ndarray:
    """One over each of these beats' QRS and T, with soft edges."""
    since = (t - np.append(-9, beats)[np.searchsorted(beats - 0.11 / speed, t)]) * speed
    return np.clip(np.minimum((since + 0.11) / 0.04, (0.5 - since) / 0.15), 0, 1)

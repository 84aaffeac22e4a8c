"""What changes the reading of a recording, and when. `wording.py` puts it in words."""

import json
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.common.spans import merged, outside, runs, share_within
from cardiozoo.analyses.review.beats import column, doubtful, is_usual, period_of
from cardiozoo.analyses.review.channels import (
    Channel,
    channels_of,
    is_pressure,
    pace_of,
    seconds_of,
)
from cardiozoo.analyses.review.clipping import flat_tops
from cardiozoo.analyses.review.quality import NOISY_DB
from cardiozoo.analyses.transit.summarize.jumps import is_jumpy
from cardiozoo.results import table

BY_BEAT = ("doubtful", "unusual")  # kinds whose stretches only say where such beats lie
_BURIED_DB = 0.0  # for other sensors, whose beats differ more from one to the next
_SHORTEST_GAP = 0.1  # periods
_EDGE = 0.25  # periods; a complex that the recording's end cuts is always in doubt
_PAUSE = 2.5  # periods
_SHORTEST_PAUSE = 2.0  # s, at an adult's pace
_SHORTEST_RUN = 4  # beats
_MANY_UNUSUAL = 0.1
_COMPARED_BEATS = 10
_RATE_DISAGREEMENT = 0.15


class Finding(NamedTuple):
    kind: str
    spans: np.ndarray
    channel: str = ""


def find(result: xr.DataTree) -> list[Finding]:
    """`result` has its `quality` already. Each cause is told once: a gap is not also a pause."""
    lost = list(_lost(result))
    empty = _without_beats(result, lost)
    found = [*lost, *_noise(result, lost, empty), Finding("no_beats", empty), *_doubts(result)]
    found.append(Finding("all_lost", _all_lost(result, lost)))
    found += [*_rhythm(result, found), *_pulseless(result, lost), *_rates(result)]
    return [own for own in found if len(own.spans)]


def spans_of(findings: Iterable[Finding], *kinds: str) -> np.ndarray:
    return merged(np.vstack([np.empty((0, 2)), *(f.spans for f in findings if f.kind in kinds)]))


def untold_spans(result: xr.DataTree, findings: Iterable[Finding]) -> np.ndarray:
    """Where a pulse's beats are in doubt, and its rate track must stand in for them."""
    is_tracked = result.attrs["kind"] == "pulse" and "rate" in result.children
    return spans_of(findings if is_tracked else (), "interference", "no_beats", "rates_disagree")


def are_beats_told(result: xr.DataTree, findings: Iterable[Finding]) -> bool:
    untold = untold_spans(result, findings)
    return not len(untold) or np.diff(untold).sum() < seconds_of(result) / 2


def without_p_waves(result: xr.DataTree, findings: list[Finding]) -> np.ndarray:
    """No finding: P may only be faint, and no figure is the worse for it. Where a lead is lost or
    noisy, that is the cause, and is told already."""
    spans = _states(result, column(result["beats"].dataset, "sinus_prob", 1) < 0.5)
    leads = [own.name for own in channels_of(result) if own.kind == "ecg"]
    spoiled = spans_of((own for own in findings if own.channel in leads), "lost", "noise")
    return spans[share_within(spans, spoiled) < 0.5]


def clipped_spans(result: xr.DataTree, channel: Channel) -> np.ndarray:
    """From a period before the first flat top, so that the beat which made it lies within."""
    period = period_of(result["beats"].dataset)
    spans = flat_tops(channel.values) / result.attrs["fs"] - [period, 0]
    return merged(spans.clip(0), _COMPARED_BEATS * period)


def finding_table(findings: list[Finding]) -> xr.Dataset:
    spans = np.concatenate([np.empty((0, 2)), *(own.spans for own in findings)])
    order, counts = spans[:, 0].argsort(kind="stable"), [len(own.spans) for own in findings]
    columns = {
        name: (np.array([getattr(own, name) for own in findings], str).repeat(counts)[order], "")
        for name in ("kind", "channel")
    }
    times = {"start": (spans[order, 0], "s"), "stop": (spans[order, 1], "s")}
    return table(columns | times, "finding")


def _lost(result: xr.DataTree) -> Iterator[Finding]:
    fs, period = result.attrs["fs"], period_of(result["beats"].dataset)
    for name in json.loads(result.attrs.get("dead_channels", "[]")):
        yield Finding("lost", np.array([[0.0, seconds_of(result)]]), name)
    for own in channels_of(result):
        gaps = runs(np.isnan(own.values), round(_SHORTEST_GAP * period * fs))
        yield Finding("lost", merged((gaps + np.array([0, 1])) / fs, period), own.name)


def _all_lost(result: xr.DataTree, lost: list[Finding]) -> np.ndarray:
    """Gaps long enough to hide a beat, that all the channels of the main kind share."""
    names = [own.name for own in channels_of(result) if own.kind == result.attrs["kind"]]
    edges = np.unique(np.concatenate([_gaps(lost, name).ravel() for name in names]))
    spans = np.column_stack([edges[:-1], edges[1:]])
    spans = merged(spans[np.all([share_within(spans, _gaps(lost, n)) > 0.5 for n in names], 0)])
    return spans[np.diff(spans)[:, 0] > period_of(result["beats"].dataset)]


def _gaps(lost: list[Finding], channel: str) -> np.ndarray:
    return next(own.spans for own in lost if own.channel == channel)


def _noise(result: xr.DataTree, lost: list[Finding], empty: np.ndarray) -> Iterator[Finding]:
    period, quality = period_of(result["beats"].dataset), result["quality"].dataset
    windows = np.column_stack([quality["start"].values, quality["stop"].values])
    if result.attrs["kind"] != "ecg":  # its model has states for interference
        states = result["stretches"].dataset
        rows = np.isin(states["cause"].values, ["clutter", "disturbed"])
        spans = merged(np.column_stack([states["start"], states["stop"]])[rows], period)
        is_buried = np.fmax.reduce(quality["snr"].values, 1) < _BURIED_DB
        is_buried &= share_within(windows, empty) < 0.5
        spans = np.vstack([spans[np.diff(spans)[:, 0] >= period], windows[is_buried]])
        yield Finding("interference", merged(spans, 3 * period))
        return
    for own, snr in zip(channels_of(result), quality["snr"].values.T, strict=True):
        if own.kind == "ecg":
            is_noisy = (snr < NOISY_DB) & (share_within(windows, _gaps(lost, own.name)) == 0)
            yield Finding("noise", merged(windows[is_noisy], 3 * period), own.name)


def _without_beats(result: xr.DataTree, lost: list[Finding]) -> np.ndarray:
    """A locked rate track does not clear a stretch: in noise it can hold through a true pause."""
    beats, kind = result["beats"].dataset, result.attrs["kind"]
    edges = np.r_[0.0, beats["time"].values, seconds_of(result)]
    shortest = max(_PAUSE * period_of(beats), _SHORTEST_PAUSE / pace_of(result))
    spans = np.column_stack([edges[:-1], edges[1:]])[np.diff(edges) > shortest]
    names = [own.name for own in channels_of(result) if own.kind == kind]
    missing = np.min([share_within(spans, _gaps(lost, name)) for name in names], 0)
    return spans[np.diff(spans)[:, 0] * (1 - missing) > shortest]


def _doubts(result: xr.DataTree) -> Iterator[Finding]:
    """Only if together they make half an error or more."""
    (times, probability), edge = doubtful(result), _EDGE * period_of(result["beats"].dataset)
    rows = (times > edge) & (times < seconds_of(result) - edge)
    if np.minimum(probability, 1 - probability)[rows].sum() >= 0.5:
        yield Finding("doubtful", np.column_stack([times, times])[rows])


def _states(result: xr.DataTree, holds: np.ndarray) -> np.ndarray:
    """One that holds at the first or the last beat reaches to that end of the recording."""
    times = np.r_[0.0, result["beats"].dataset["time"].values[1:-1], seconds_of(result)]
    return times[runs(holds, _SHORTEST_RUN)]


def _rhythm(result: xr.DataTree, found: list[Finding]) -> Iterator[Finding]:
    """Where beats are missing or covered, erratic intervals say nothing of the heart."""
    beats = result["beats"].dataset
    times, unusual = beats["time"].values, ~is_usual(beats)
    erratic = _states(result, column(beats, "irregular_prob", 0) > 0.5)
    erratic = outside(erratic, spans_of(found, "no_beats", "all_lost"))
    is_seen = share_within(erratic, spans_of(found, "interference")) < 0.5
    is_long = np.diff(np.searchsorted(times, erratic + np.array([0, 1e-6])))[:, 0] >= _SHORTEST_RUN
    yield Finding("irregular", erratic[is_seen & is_long])
    yield Finding("run", times[runs(column(beats, "odd_prob", 0) > 0.5, _SHORTEST_RUN)])
    if unusual.sum() >= max(_MANY_UNUSUAL * len(times), 2):
        spans = np.column_stack([times, times])[unusual]
        yield Finding("unusual", merged(spans, _COMPARED_BEATS * period_of(beats)))


def _pulseless(result: xr.DataTree, lost: list[Finding]) -> Iterator[Finding]:
    if "pulse_prob" in (beats := result["beats"].dataset):
        name, times = channels_of(result)[1].name, beats["time"].values
        spans = times[runs(beats["pulse_prob"].values < 0.5, _SHORTEST_RUN)]
        yield Finding("no_pulse", spans[share_within(spans, _gaps(lost, name)) < 0.5], name)
        spans = times[runs(is_jumpy(beats["ptt"].values))]
        yield Finding("jumpy_transit", merged(spans, _COMPARED_BEATS * period_of(beats)), name)
        if is_pressure(pulse := channels_of(result)[1]):
            yield Finding("clipped", clipped_spans(result, pulse), name)


def _rates(result: xr.DataTree) -> Iterator[Finding]:
    """The rate track against the count of beats, over a few beats at a time."""
    if "rate" not in result.children:
        return
    track, beats = result["rate"].dataset, result["beats"].dataset
    at, locked = track["time"].values, track["locked"].values
    if result.attrs["kind"] == "pulse":  # an ECG's rate is read from its beats
        spans = at[runs(~locked)]
        yield Finding("unlocked", spans[np.diff(spans)[:, 0] > _COMPARED_BEATS * period_of(beats)])
    if not (count := (beats.sizes["beat"] - 1) // _COMPARED_BEATS):
        return
    firsts = np.linspace(0, beats.sizes["beat"] - 1, count + 1).round().astype(int)
    times = beats["time"].values[firsts]
    intervals, edges = beats["interval"].values[1:], np.searchsorted(at, times)
    is_known = intervals < _PAUSE * period_of(beats)  # gaps and pauses are told already
    known, total = (
        np.add.reduceat(own, firsts[:-1]) for own in (is_known, np.where(is_known, intervals, 0))
    )
    counted = 60 * known / np.where(total > 0.8 * np.diff(times), total, np.nan)
    bpm, sd, share = (
        np.diff(np.append(0, own.cumsum(dtype=float))[edges]) / np.maximum(np.diff(edges), 1)
        for own in (track["bpm"].values, track["bpm_sd"].values, locked)
    )
    differs = np.abs(bpm - counted) > np.maximum(_RATE_DISAGREEMENT * counted, 2 * sd)
    spans = np.column_stack([times[:-1], times[1:]])[differs & (share > 0.5)]
    yield Finding("rates_disagree", merged(spans))

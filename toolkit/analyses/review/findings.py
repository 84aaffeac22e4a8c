"""What changes the reading of a recording, and when. `wording.py` puts it in words."""

import json
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.review.beats import column, doubtful, is_usual, period_of
from cardiozoo.analyses.review.channels import channels_of, pace_of, seconds_of
from cardiozoo.analyses.review.spans import merged, runs, share_within
from cardiozoo.results import table

NOISY_DB = 6.0  # the noise's sd is then over a sixth of the QRS complex's height
_SHORTEST_GAP = 0.1  # periods
_EDGE = 0.25  # periods; a complex that the recording's end cuts is always in doubt
_PAUSE = 2.5  # periods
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
    found = [*lost, *_noise(result, lost), *_without_beats(result, lost), *_doubts(result)]
    found += [*_rhythm(result), *_pulseless(result, lost), *_rates(result)]
    return [own for own in found if len(own.spans)]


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


def _gaps(lost: list[Finding], channel: str) -> np.ndarray:
    return next(own.spans for own in lost if own.channel == channel)


def _stretches(result: xr.DataTree, *causes: str) -> np.ndarray:
    """In which the model of a pulse, bed or chest sensor was in one of these states."""
    found = result["stretches"].dataset
    rows = np.isin(found["cause"].values, causes)
    return np.column_stack([found["start"].values, found["stop"].values])[rows]


def _noise(result: xr.DataTree, lost: list[Finding]) -> Iterator[Finding]:
    period, quality = period_of(result["beats"].dataset), result["quality"].dataset
    if result.attrs["kind"] != "ecg":
        spans = merged(_stretches(result, "clutter", "disturbed"), period)
        yield Finding("interference", spans[np.diff(spans)[:, 0] >= period])
        return
    windows = np.column_stack([quality["start"].values, quality["stop"].values])
    for own, snr in zip(channels_of(result), quality["snr"].values.T, strict=True):
        if own.kind == "ecg":
            is_noisy = (snr < NOISY_DB) & (share_within(windows, _gaps(lost, own.name)) == 0)
            yield Finding("noise", merged(windows[is_noisy], 3 * period), own.name)


def _without_beats(result: xr.DataTree, lost: list[Finding]) -> Iterator[Finding]:
    beats, kind = result["beats"].dataset, result.attrs["kind"]
    edges = np.r_[0.0, beats["time"].values, seconds_of(result)]
    spans, period = np.column_stack([edges[:-1], edges[1:]]), period_of(beats)
    spans = spans[np.diff(edges) > max(_PAUSE * period, 2 / pace_of(result))]
    missing = [
        share_within(spans, _gaps(lost, own.name))
        for own in channels_of(result)
        if own.kind == kind
    ]
    seen = np.diff(spans)[:, 0] * (1 - np.min(missing, 0))
    yield Finding("no_beats", spans[seen > _PAUSE * period])


def _doubts(result: xr.DataTree) -> Iterator[Finding]:
    """Only if together they make half an error or more."""
    (times, probability), edge = doubtful(result), _EDGE * period_of(result["beats"].dataset)
    rows = (times > edge) & (times < seconds_of(result) - edge)
    if np.minimum(probability, 1 - probability)[rows].sum() >= 0.5:
        yield Finding("doubtful", np.column_stack([times, times])[rows])


def _rhythm(result: xr.DataTree) -> Iterator[Finding]:
    beats = result["beats"].dataset
    times, unusual = beats["time"].values, ~is_usual(beats)
    # The rhythm's state holds from end to end if it holds from the first beat to the last.
    reach = np.r_[0.0, times[1:-1], seconds_of(result)]
    yield Finding("irregular", reach[runs(column(beats, "irregular_prob", 0) > 0.5, _SHORTEST_RUN)])
    yield Finding("no_p_waves", reach[runs(column(beats, "sinus_prob", 1) < 0.5, _SHORTEST_RUN)])
    yield Finding("run", times[runs(column(beats, "odd_prob", 0) > 0.5, _SHORTEST_RUN)])
    if unusual.sum() >= max(_MANY_UNUSUAL * len(times), 2):
        spans = np.column_stack([times, times])[unusual]
        yield Finding("unusual", merged(spans, _COMPARED_BEATS * period_of(beats)))


def _pulseless(result: xr.DataTree, lost: list[Finding]) -> Iterator[Finding]:
    if "pulse_prob" in (beats := result["beats"].dataset):
        name, times = channels_of(result)[1].name, beats["time"].values
        spans = times[runs(beats["pulse_prob"].values < 0.5, _SHORTEST_RUN)]
        yield Finding("no_pulse", spans[share_within(spans, _gaps(lost, name)) < 0.5], name)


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
    totals = np.add.reduceat(beats["interval"].values[1:], firsts[:-1])  # NaN across a gap
    counted, edges = 60 * np.diff(firsts) / totals, np.searchsorted(at, times)
    bpm, sd, share = (
        np.diff(np.append(0, own.cumsum(dtype=float))[edges]) / np.maximum(np.diff(edges), 1)
        for own in (track["bpm"].values, track["bpm_sd"].values, locked)
    )
    differs = np.abs(bpm - counted) > np.maximum(_RATE_DISAGREEMENT * counted, 3 * sd)
    spans = np.column_stack([times[:-1], times[1:]])[differs & (share > 0.5)]
    yield Finding("rates_disagree", merged(spans))

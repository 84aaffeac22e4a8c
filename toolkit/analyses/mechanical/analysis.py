"""`find_beats` for the kinds `bcg`, `scg` and `pulse`."""

import json
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.common import dsp
from cardiozoo.analyses.common.polarity import upright
from cardiozoo.analyses.common.progress import side_by_side
from cardiozoo.analyses.common.signals import Signal, as_channels
from cardiozoo.analyses.common.spans import merged
from cardiozoo.analyses.common.variants import Model, model_name, resolve_model
from cardiozoo.analyses.mechanical.infer.episodes import MARGIN, find_episodes
from cardiozoo.analyses.mechanical.infer.tracking import DEFAULT_MODEL, Track, track
from cardiozoo.analyses.mechanical.propose.sensors import SENSORS, Sensor, channels_of
from cardiozoo.analyses.mechanical.propose.starting import FEWEST_BEATS, SHORTEST_PERIOD
from cardiozoo.analyses.mechanical.summarize.landmark import (
    find_landmark,
    mean_beat,
    showing_the_beat,
)
from cardiozoo.errors import InputError
from cardiozoo.results import analysis_result, table

SHORTEST_SECONDS = 5.0
MEAN_BEAT_LAGS = np.arange(-60, 141) / 200  # seconds from a beat's time
_SEGMENT_SECONDS = 180.0
_SEAM = 0.1  # seconds by which episodes overlap, so that neither leaves a beat to the other


class _Tracked(NamedTuple):
    span: tuple[float, float]  # seconds of the recording that the episode reports
    origin: float  # the time of the track's first sample
    fs: float
    times: np.ndarray  # of all the track's beats, margins included
    track: Track
    mean_beat: np.ndarray
    channel: int  # on which it is read


def find_mechanical_beats(
    x: Any, fs: float | None, kind: str, model: Model | str | None = None, seed: int = 0
) -> xr.DataTree:
    if kind not in SENSORS:
        raise InputError(f"Unknown kind {kind!r}. Use one of: ecg, {', '.join(SENSORS)}.")
    sensor, model = SENSORS[kind], resolve_model(model, DEFAULT_MODEL)
    channels = as_channels(x, fs, sensor.lowest_fs, kind, sensor.name)
    raw = next(iter(channels.values()))
    is_seen = np.logical_or.reduce([np.isfinite(own.values) for own in channels.values()])
    if (usable := is_seen.sum() / raw.fs) < SHORTEST_SECONDS:
        raise InputError(
            f"The {sensor.name} is too short: it has {usable:.2g} s of usable signal, and learning "
            f"the beat's shape takes at least {SHORTEST_SECONDS:g} s and {FEWEST_BEATS} beats."
        )
    attrs: dict[str, Any] = {"kind": kind, "model": model_name(model), "seed": seed}
    raws, attrs["channels"] = list(channels.values()), json.dumps(list(channels))
    turned = [upright(own) for own in raws] if sensor.times_rise else []
    episodes = list(_track_episodes([own for own, _ in turned] or raws, sensor, model, seed))
    if turned:
        attrs["upright_prob"] = turned[episodes[0].channel if episodes else 0][1]
    spans = {cause: _spans(episodes, cause) for cause in ("clutter", "disturbed")}
    spans["untracked"] = _untracked(episodes, raw.seconds)
    groups = {
        "beats": _beat_table(episodes, spans["untracked"], raw.seconds),
        "stretches": _stretch_table(spans),
        "episodes": _episode_table(episodes, sensor, raw.units),
    }
    return analysis_result("find_beats", groups, raw.fs, **attrs)


def _track_episodes(
    raws: list[Signal], sensor: Sensor, model: Model, seed: int
) -> Iterator[_Tracked]:
    """A beat's time is read on the first channel that shows the beat."""
    raw, landmark = raws[0], None

    def follow(segment: dsp.Segment) -> list[tuple[Any, ...]]:
        x, fs = channels_of([own.part(segment.start, segment.stop) for own in raws], sensor)
        kept = [round((edge - segment.start) / raw.fs * fs) for edge in segment[2:]]
        return [
            (x, fs, own, track(model, own.start, fs, sensor.rate, seed + segment.start + own.first))
            for own in find_episodes(x, fs, sensor, *kept)
        ]

    longest, margin = round(_SEGMENT_SECONDS * raw.fs), round((MARGIN + 2) * raw.fs)
    segments = list(dsp.segments(len(raw.values), longest, margin))
    for segment, followed in zip(segments, side_by_side(follow, segments), strict=True):
        zero = segment.start / raw.fs
        for channels, fs, (first, last, offset, start), found in followed:
            if len(clear := found.starts[found.obscured < 0.5]) < FEWEST_BEATS:
                continue
            channels, origin = channels[:, offset : offset + len(start.y)], zero + offset / fs
            x = channels[row := showing_the_beat(channels[: len(raws)], fs, clear, start.period)]
            reach = min(0.8 * start.period, sensor.taps / fs)
            landmark = find_landmark(x, fs, clear, reach, sensor.times_rise, landmark)
            shape = mean_beat(x, fs, clear + landmark.delay, MEAN_BEAT_LAGS)
            span = zero + first / fs, min(zero + last / fs, raw.seconds)
            times = origin + found.starts + landmark.delay
            yield _Tracked(span, origin, fs, times, found, shape, row)


def _beat_table(episodes: list[_Tracked], untracked: np.ndarray, seconds: float) -> xr.Dataset:
    parts = [np.empty((5, 0))]
    for number, e in enumerate(episodes):
        own = (e.times >= max(e.span[0] - _SEAM, 0)) & (e.times < min(e.span[1] + _SEAM, seconds))
        columns = e.times, e.track.sd, e.track.probability, e.track.obscured
        parts.append(np.stack([*columns, np.full(len(own), number)])[:, own])
    rows = np.concatenate(parts, axis=1)
    is_repeat = (np.diff(rows[0], prepend=-np.inf) < SHORTEST_PERIOD) & (
        np.diff(rows[4], prepend=0) > 0
    )
    time, sd, probability, obscured, episode = rows[:, ~is_repeat]
    interval = np.diff(time, prepend=np.nan)
    interval[np.diff(np.searchsorted(untracked.mean(1), time), prepend=0) > 0] = np.nan
    return table(
        {
            "time": (time, "s"),
            "time_sd": (sd, "s"),
            "probability": (probability, ""),
            "obscured": (obscured, ""),
            "interval": (interval, "s"),
            "episode": (episode.astype(int), ""),
        }
    )


def _spans(episodes: list[_Tracked], flag: str) -> np.ndarray:
    """(spans, 2) seconds in which one of the tracks' flags is up."""
    parts = [np.empty((0, 2))]
    for e in episodes:
        edges = np.flatnonzero(np.diff(getattr(e.track, flag), prepend=False, append=False))
        parts.append(np.clip(e.origin + edges.reshape(-1, 2) / e.fs, *e.span))
    return _merged(np.concatenate(parts))


def _untracked(episodes: list[_Tracked], seconds: float) -> np.ndarray:
    between = np.array([0.0, *(edge for e in episodes for edge in e.span), seconds]).reshape(-1, 2)
    return _merged(
        np.concatenate([between[np.diff(between)[:, 0] > _SEAM], _spans(episodes, "blind")])
    )


def _merged(spans: np.ndarray) -> np.ndarray:
    """In order, without empty ones, and joined where they nearly touch."""
    return merged(spans[spans[:, 1] > spans[:, 0]], _SEAM)


def _stretch_table(spans: dict[str, np.ndarray]) -> xr.Dataset:
    edges = np.concatenate(list(spans.values()))
    causes = np.repeat(list(spans), [len(part) for part in spans.values()])
    order = edges[:, 0].argsort(kind="stable")
    columns = {
        "start": (edges[order, 0], "s"),
        "stop": (edges[order, 1], "s"),
        "cause": (causes[order], ""),
    }
    return table(columns, "stretch")


def _episode_table(episodes: list[_Tracked], sensor: Sensor, units: str) -> xr.Dataset:
    start, stop = np.reshape([e.span for e in episodes], (-1, 2)).T
    ess = np.array([e.track.ess.mean() for e in episodes])
    rows = table({"start": (start, "s"), "stop": (stop, "s"), "ess": (ess, "")}, "episode")
    shapes = np.reshape([e.mean_beat for e in episodes], (-1, len(MEAN_BEAT_LAGS)))
    learned = np.reshape([e.track.waveform for e in episodes], (-1, 2, sensor.taps))
    return rows.assign(
        mean_beat=(("episode", "lag"), shapes, {"units": units} if units else {}),
        waveform=(("episode", "tap"), learned[:, 0]),
        waveform_sd=(("episode", "tap"), learned[:, 1]),
    ).assign_coords(lag=("lag", MEAN_BEAT_LAGS, {"units": "s"}), tap=np.arange(sensor.taps))

"""`find_beats`."""

import json
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.analyses.beats.infer.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.analyses.beats.infer.sequence import Verdict, verdict_on_found
from cardiozoo.analyses.common.signals import as_channels, as_companion, as_leads, checked_draws
from cardiozoo.analyses.common.variants import Model, model_name, resolve_model
from cardiozoo.errors import InputError
from cardiozoo.models.beat_sequence import KINDS as BEAT_KINDS
from cardiozoo.models.beat_sequence import beat_sequence
from cardiozoo.results import analysis_result, observed, table

KINDS = ("ecg", "pulse", "bcg", "scg")


def find_beats(
    x: Any,
    fs: float | None = None,
    kind: str = "ecg",
    *,
    pulse: Any = None,
    model: Model | str | None = None,
    seed: int = 0,
    num_draws: int = 0,
) -> xr.DataTree:
    """Find the heartbeats. An ECG's are its R peaks, at any rate from 25 to 800 bpm.

    Args:
        x: One channel, a (time, channel) array, or a recording from `read`.
        fs: The sampling rate in Hz, if `x` does not carry it.
        kind: "ecg", "pulse" (pressure or PPG), "bcg" (bed) or "scg" (chest).
        pulse: A pulse channel recorded with an ECG, which helps to find its beats.
        model: A variant of `beat_sequence` for an ECG, and of `adaptive_beats` otherwise.
        seed: Fixes every random draw.
        num_draws: Adds a `posterior` of each candidate's kind and time.

    Returns:
        A DataTree whose `beats` has each one's `time` in seconds from the first sample, `time_sd`,
        `probability` and the `interval` since the last. An ECG's have `normal_prob` too: that it is
        a beat of the usual shape and on time.

    Example:
        >>> beats = cz.find_beats(cz.example_recording().sel(time=slice(0, 10)))["beats"]
        >>> assert 100 < 60 / beats["interval"].median() < 120  # bpm
    """
    if kind not in KINDS:
        raise InputError(f"kind is one of {', '.join(KINDS)}, not {kind!r}.")
    num_draws = checked_draws(num_draws)
    if kind != "ecg":
        if pulse is not None:
            raise InputError("A pulse channel helps only with kind='ecg'.")
        return _of_a_sensor(x, fs, kind, model, seed, num_draws)
    leads, model = as_leads(x, fs, LOWEST_ECG_FS), resolve_model(model, beat_sequence)
    first = next(iter(leads.values()))
    pulse = None if pulse is None else as_companion(pulse, fs, "pulse", first)
    found = find_ecg_beats(list(leads.values()), pulse, model, seed, num_draws)
    groups = {"beats": beat_table(found)}
    if num_draws:
        times, sd = found.candidates[:2]
        groups |= _draws(times, sd, found.stretch, found.verdict, seed)
        groups["observed_data"] = observed(leads, "ecg")
    attrs = {"kind": kind, "model": model_name(model), "seed": seed, "time_scale": found.speed}
    attrs |= {"small_prob": found.small_prob, "leads": json.dumps(list(leads))}
    return analysis_result("find_beats", groups, first.fs, **attrs)


def beat_table(found: EcgBeats) -> xr.Dataset:
    rows, verdict = found.rows, found.verdict
    return table(
        {
            "time": (found.times, "s"),
            "interval": (found.intervals, "s"),
            "time_sd": (found.candidates.time_sd[rows], "s"),
            "probability": (verdict.probability[rows], ""),
            "normal_prob": (verdict.normal[rows], ""),
            "irregular_prob": (verdict.irregular[rows], ""),
        }
    )


def _of_a_sensor(
    x: Any, fs: float | None, kind: str, model: Model | str | None, seed: int, draws: int
) -> xr.DataTree:
    from cardiozoo.analyses.mechanical.analysis import find_mechanical_beats

    result = find_mechanical_beats(x, fs, kind, model, seed)
    if draws and (beats := result["beats"].dataset).sizes["beat"]:
        times, stretch = beats["time"].values, np.isnan(beats["interval"].values).cumsum()
        verdict = verdict_on_found(times, beats["probability"].values, stretch, seed, draws)
        for name, group in _draws(times, beats["time_sd"].values, stretch, verdict, seed).items():
            result[name] = xr.DataTree(group)
        result["observed_data"] = xr.DataTree(observed(as_channels(x, fs, 0, kind, kind), kind))
    return result


def _draws(
    times: np.ndarray, sd: np.ndarray, stretch: np.ndarray, verdict: Verdict, seed: int
) -> dict[str, xr.Dataset]:
    columns = {
        "time": (times, "s"),
        "time_sd": (sd, "s"),
        "probability": (verdict.probability, ""),
        "normal_prob": (verdict.normal, ""),
        "irregular_prob": (verdict.irregular, ""),
        "stretch": (stretch, ""),
    }
    dims, shape = ("chain", "draw", "candidate"), (1, *verdict.kinds.shape)
    drawn = times + sd * np.random.default_rng(abs(seed)).normal(size=shape)
    posterior = xr.Dataset(
        {
            "kind": (dims, verdict.kinds[None], {"values": json.dumps(BEAT_KINDS)}),
            "time": (dims, drawn, {"units": "s"}),
        },
        {name: np.arange(size) for name, size in zip(dims, shape, strict=True)},
    )
    return {"candidates": table(columns, "candidate"), "posterior": posterior}

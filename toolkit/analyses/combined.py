"""`analyze`: every analysis that fits a recording's channels, in one result."""

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.beats.analysis import find_beats
from cardiozoo.analyses.beats.infer.ecg import LOWEST_ECG_FS, EcgBeats, find_ecg_beats
from cardiozoo.analyses.beats.infer.sequence import Verdict, verdict_on_found
from cardiozoo.analyses.common.memory import CROWDING_SAMPLES, groups_of, release
from cardiozoo.analyses.common.signals import (
    Signal,
    as_channels,
    as_companion,
    as_leads,
    checked_draws,
)
from cardiozoo.analyses.common.spans import clock, in_words
from cardiozoo.analyses.common.variants import Model, model_name
from cardiozoo.analyses.review.analysis import reviewed
from cardiozoo.analyses.review.channels import OTHERS, as_others
from cardiozoo.analyses.selection import Notes, choose_channels, choose_motion, optional
from cardiozoo.results import analysis_result, series, table

Groups = dict[str, xr.Dataset]
_MOST_SIGNAL_BYTES = 2**28
_VARIABILITY_SECONDS, _VARIABILITY_DRAWS = 30.0, 200
_LEAST_KEPT = 0.01  # the probability of a rejected candidate


class _Job(NamedTuple):
    model: Model | str | None
    seed: int
    draws: int
    warnings: Notes
    notes: Notes  # what does not apply, or was done on purpose


def analyze(
    recording: str | Path | xr.Dataset,
    fs: float | None = None,
    *,
    kind: str | None = None,
    channel: str | Sequence[str] | None = None,
    pulse: str | None = None,
    start: float | None = None,
    stop: float | None = None,
    model: Model | str | None = None,
    seed: int = 0,
    num_draws: int = 0,
) -> xr.DataTree:
    """Run every analysis that fits a recording's channels, and say what to be wary of.

    An ECG gets its beats, wave marks, rate and variability from all its leads, and the first lead
    is denoised. A pressure or PPG beside it adds transit time. Other sensors get their beats and
    variability, and a pulse its rate too.

    Args:
        recording: A file, or a recording from `read`.
        fs: The sampling rate in Hz, if the recording does not state it.
        kind: "ecg", "pulse", "bcg" or "scg". By default it is told from the channels' names.
        channel: The channel or channels to use. By default all of that kind.
        pulse: The pressure or PPG beside an ECG, or "none". By default the one named as such.
        start: The second of a file at which to begin. Times in the result count from there.
        stop: The second of a file at which to end.
        model: A zoo entry or a variant. It goes to `denoise` for an ECG, else to `find_beats`.
        seed: Fixes every random draw.
        num_draws: Adds one `posterior` with the draws of each step; the rate's are over
            `rate_time`. Those of the denoised signals are left out if they would take over 256 MiB.

    Returns:
        A tree with the groups of those analyses. `beats` has a row for each beat, `figures` each
        headline figure with its 95% interval, `findings` each stretch that changes the reading,
        `quality` the signal-to-noise ratio over time, and `shapes` the typical beats.
        `attrs["warnings"]` is a JSON list of the findings in words, and is empty for a clean
        recording. `attrs["notes"]` and `attrs["model_checks"]` are JSON lists too.

    Raises:
        InputError: If the file cannot be read, or its main channel is unusable.

    Example:
        >>> import cardiozoo as cz
        >>> result = cz.analyze(cz.example_recording().sel(time=slice(0, 20)))
        >>> rate = result["figures"].sel(figure="rate")
        >>> bool(90 < rate["low"] < rate["high"] < 130)
        True
    """
    job = _Job(model, seed, checked_draws(num_draws), [], [])
    chosen = choose_channels(recording, fs, kind, channel, pulse, start, stop, job.warnings)
    kind, second, source = chosen.kind, chosen.pulse, chosen.source
    # The reader may have raised the channels to another rate, which they state.
    given_fs, fs = fs, fs if isinstance(recording, xr.Dataset) else None
    if chosen.unused:
        job.notes.append(
            f"Not analysed: {in_words(chosen.unused)}. See --channel, --pulse and --kind."
        )
    del chosen
    # The result has its own times, and a day's worth is large.
    source = source.drop_vars("time", errors="ignore")
    second = None if second is None else second.drop_vars("time", errors="ignore")
    given = list(source.data_vars) if isinstance(source, xr.Dataset) else []
    companions = [] if second is None else [str(second.name)]
    if kind == "ecg":
        signals = as_leads(source, fs, LOWEST_ECG_FS)
        first = next(iter(signals.values()))
        beside = None if second is None else as_companion(second, fs, "pressure", first)
        del source, second, first
        if not isinstance(recording, xr.Dataset):  # then nothing else holds the samples
            signals = {name: own.compact() for name, own in signals.items()}
            beside = beside and beside.compact()
        groups, attrs = _of_ecg(list(signals.values()), beside, job)
        attrs["leads"] = json.dumps(list(signals))
    else:
        groups, attrs = _of_a_sensor(source, fs, kind, job), {}
        signals = as_channels(source, fs, 0, kind, kind)
        channels = list(signals.values())
        seen = {kind: (channels[0].values, channels[0].units)}
        groups["observed_data"] = series(channels[0].times, seen)
        _add(groups, _timing_of_a_sensor(groups["beats"], channels[0], job))
        if kind == "pulse":
            motion = choose_motion(recording, given_fs, None, start, stop, signals)
            if motion is not None:
                axes = in_words(list(map(str, motion)))
                job.notes.append(
                    f"The rate track allows for the motion in {axes}; the beats do not."
                )
            _add(groups, _rate(channels, kind, motion, None, job))
    if model is not None:
        attrs["model"] = model if isinstance(model, str) else model_name(model)
    (name, main), *others = signals.items()
    if others:
        groups[OTHERS] = as_others(dict(others), groups["observed_data"]["time"])
    if start:
        job.notes.append(f"Times count from {clock(start, int(start % 1 > 0))} of the recording.")
    lists = {
        "channels": [name, *companions],
        "dead_channels": [str(own) for own in given if own not in signals],
        "warnings": job.warnings,
        "notes": job.notes,
    }
    attrs |= {key: json.dumps(own) for key, own in lists.items()} | {"start": start or 0.0}
    result = reviewed(analysis_result("analyze", groups, main.fs, kind=kind, seed=seed, **attrs))
    if len(main.values) > CROWDING_SAMPLES:
        release()
    return result


def _of_ecg(leads: list[Signal], pulse: Signal | None, job: _Job) -> tuple[Groups, dict[str, Any]]:
    """Denoising comes last, so that no other step works beside its long arrays."""
    from cardiozoo.analyses.delineation.analysis import delineate_beats
    from cardiozoo.analyses.denoising.analysis import Plan, denoise_with
    from cardiozoo.analyses.transit.infer.measuring import measure_pulses

    plan, ecg = Plan.of(job.model, None, job.seed), leads[0]
    if 8 * job.draws * len(ecg.values) * (1 + (pulse is not None)) <= _MOST_SIGNAL_BYTES:
        plan = plan._replace(draws=job.draws)
    else:
        job.notes.append("The denoised signals have no draws, which would be too large.")
    beats = find_ecg_beats(leads, pulse, seed=job.seed, draws=_variability_draws(ecg, job))
    (times, sd), verdict = beats.candidates[:2], beats.verdict
    more = _variability(times, sd, beats.stretch, verdict, beats.small_prob, job)
    with optional("wave marks", job.notes if beats.small_prob > 0.5 else job.warnings):
        _add(more, groups_of(delineate_beats(leads, beats, seed=job.seed, draws=job.draws)))
    _add(more, _rate(leads, "ecg", None, beats, job))
    denoised = denoise_with(beats, {"ecg": ecg}, pulse, plan)
    groups = groups_of(denoised.copy())
    if pulse is not None:
        with optional("transit time", job.warnings):
            found = measure_pulses(denoised, seed=job.seed, draws=job.draws)
            _add(groups, found | {"beats": found["beats"].drop_vars(["r_peak", "r_peak_sd"])})
            _note_polarity(found["beats"].attrs, job)
    _add(groups, more)
    groups["beats"]["odd_prob"] = "beat", verdict.odd[beats.rows]
    rows = (verdict.probability >= _LEAST_KEPT) & (verdict.probability <= 0.5)
    columns = {"time": (times[rows], "s"), "probability": (verdict.probability[rows], "")}
    return groups | {"rejected": table(columns, "candidate")}, {"time_scale": beats.speed}


def _of_a_sensor(source: Any, fs: float | None, kind: str, job: _Job) -> Groups:
    found = find_beats(source, fs, kind, model=job.model, seed=job.seed, num_draws=job.draws)
    _note_polarity(found.attrs, job)
    groups = groups_of(found)
    if "posterior" in groups:  # `time` is the signal's here
        groups["posterior"] = groups["posterior"].rename(time="beat_time")
    return groups


def _timing_of_a_sensor(beats: xr.Dataset, signal: Signal, job: _Job) -> Groups:
    """Which beats are on time, in what rhythm, and how they vary."""
    if not beats.sizes["beat"]:
        return {}
    times, sd, probability = (beats[name].values for name in ("time", "time_sd", "probability"))
    stretch, draws = np.isnan(beats["interval"].values).cumsum(), _variability_draws(signal, job)
    verdict = verdict_on_found(times, probability, stretch, job.seed, draws)
    columns = {
        "normal_prob": (np.minimum(verdict.normal, probability), ""),
        "irregular_prob": (verdict.irregular, ""),
    }
    return {"beats": table(columns)} | _variability(times, sd, stretch, verdict, 0.0, job)


def _variability_draws(signal: Signal, job: _Job) -> int:
    if signal.seconds >= _VARIABILITY_SECONDS:
        return _VARIABILITY_DRAWS
    job.notes.append(f"No variability: it needs {_VARIABILITY_SECONDS:g} s.")
    return 0


def _variability(
    times: np.ndarray,
    sd: np.ndarray,
    stretch: np.ndarray,
    verdict: Verdict,
    small_prob: float,
    job: _Job,
) -> Groups:
    if not len(verdict.kinds):
        return {}
    from cardiozoo.analyses.hrv.analysis import variability_of

    candidates = {
        "time": times,
        "time_sd": sd,
        "stretch": stretch,
        "probability": verdict.probability,
        "normal_prob": verdict.normal,
        "irregular_prob": verdict.irregular,
    }
    with optional("variability", job.notes):
        found = variability_of(candidates, verdict.kinds, None, small_prob, job.seed)
        return {"variability": found.posterior.merge(found.spectrum).assign_attrs(found.attrs)}
    return {}


def _rate(
    channels: list[Signal], kind: str, motion: xr.Dataset | None, found: EcgBeats | None, job: _Job
) -> Groups:
    from cardiozoo.analyses.rate.analysis import SHORTEST_SECONDS, rate_of
    from cardiozoo.analyses.rate.propose.inputs import as_motion

    is_short = channels[0].seconds < SHORTEST_SECONDS
    with optional("rate track", job.notes if is_short else job.warnings):
        axes = as_motion(motion, channels[0])
        result = rate_of(channels, kind, axes, seed=job.seed, draws=job.draws, beats=found)
        groups = {"rate": result["rate"].to_dataset()}
        if job.draws:
            groups["posterior"] = result["posterior"].to_dataset().rename(time="rate_time")
        return groups
    return {}


def _note_polarity(attrs: dict[Any, Any], job: _Job) -> None:
    if attrs.get("upright_prob", 1.0) < 0.5:
        job.notes.append("The pulse falls with each beat, so it was read upside down.")


def _add(groups: Groups, more: Groups) -> None:
    for name, group in more.items():
        groups.setdefault(name, xr.Dataset(attrs=group.attrs)).update(group)

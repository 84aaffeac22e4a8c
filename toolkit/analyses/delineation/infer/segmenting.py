"""Runs a model over beats' windows, laid end to end, and reads the points off its segments."""

import inspect
from collections.abc import Callable
from typing import Any, Literal, NamedTuple

import numpy as np

from cardiozoo.analyses.common.memory import groups_of
from cardiozoo.analyses.common.variants import Model, arguments_for
from cardiozoo.analyses.delineation.propose.cues import CUE_FS, FRAMES, find_cues
from cardiozoo.analyses.delineation.propose.flatness import flatness
from cardiozoo.analyses.delineation.propose.wave_fit import (
    beat_cycles,
    bounds_by_shape,
    fit_segment_waves,
    usual_bounds,
)
from cardiozoo.analyses.delineation.propose.windows import (
    OFFSETS,
    WINDOW_FS,
    BeatWindows,
)
from cardiozoo.analyses.delineation.summarize import decoding as rules
from cardiozoo.errors import InputError
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.cued_segments import cued_segments
from cardiozoo.models.switching_waves import switching_waves

Decoding = Literal["smoothed", "stepwise"]
Inputs = tuple[np.ndarray, np.ndarray, dict[str, Callable[[], Any]]]
"""A window's time steps, which of them each beat uses, and the arguments on offer."""


class Marked(NamedTuple):
    """The beats that a reader marked."""

    windows: BeatWindows
    points: np.ndarray  # (beat, point) s from their R peaks


def find_points(
    leads: list[BeatWindows], marked: Marked | None, model: Model, decoding: Decoding, seed: int
) -> rules.Points:
    """A model of the waveform reads the first lead, and is fitted to the marked beats alone."""
    cued, beats = takes_cues(model), leads[0]
    offsets, used, offered = _cued_inputs(leads) if cued else _waveform_inputs(beats, marked)
    begins = used & ~np.pad(used, ((0, 0), (1, 0)))[:, :-1]
    offered["starts"] = lambda: begins[used]
    arguments = arguments_for(model, offered, cued_segments if cued else switching_waves)
    if "starts" not in arguments:
        raise InputError(
            "To delineate, a model takes `starts` and has a discrete state named 'segment', as "
            "cued_segments and switching_waves do."
        )
    result = groups_of(SwitchingKalmanSmoother(model, moments=False).run(seed, **arguments))
    if "segment_prob" not in result["smoothed"]:
        raise InputError("To delineate, a model needs a discrete state named 'segment'.")

    # Outside its cycle, a beat stays as it is at the cycle's nearer end.
    counts = used.cumsum().reshape(used.shape)
    steps = np.maximum(counts, counts[begins][:, None]) - 1
    probability = np.asarray(result["smoothed"]["segment_prob"])[steps]
    points = rules.posterior_points(probability, offsets)
    if decoding == "stepwise":
        path = rules.stepwise_path(np.asarray(result["filtered"]["segment_prob"])[steps])
        points = rules.posterior_points(path, offsets)._replace(sd=points.sd)
    if not rules.has_peak_segments(probability):
        return rules.with_largest_deflections(points, beats.own, OFFSETS)
    points = rules.with_p_evidence(points, flatness(leads, points.offset[:, [0, 2, 3]]))
    if len(leads) > 1:  # they crest at different times, and the first may not show the wave
        return rules.with_r_on_the_trace(points, beats.own, beats.typical, OFFSETS, sds=0.0)
    points = rules.with_r_on_the_trace(points, beats.own, beats.typical, OFFSETS)
    return rules.with_peaks_on_the_crests(points, beats.own, OFFSETS)


def takes_cues(model: Model) -> bool:
    """A model with `**kwargs` does, unless it names `ecg`."""
    parameters = inspect.signature(model).parameters
    passes_on = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return "cues" in parameters or (passes_on and "ecg" not in parameters)


def _cued_inputs(leads: list[BeatWindows]) -> Inputs:
    beats = leads[0]
    offered: dict[str, Callable[[], Any]] = {
        "cues": lambda: np.concatenate(find_cues(leads)),
        "ecg": lambda: np.where(beats.seen, beats.own, np.nan).reshape(-1, 2).mean(1),
        "fs": lambda: CUE_FS,
    }
    return FRAMES, np.ones((len(beats.own), len(FRAMES)), bool), offered


def _waveform_inputs(beats: BeatWindows, marked: Marked | None) -> Inputs:
    taught = marked.windows if marked else beats
    interval = float(np.median(taught.after))
    bounds = usual_bounds(marked.points if marked else None, interval)

    def cycles(own: BeatWindows) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        phase, omega, used = beat_cycles(own, OFFSETS, bounds, interval)
        return np.where(own.seen, own.own, np.nan)[used], phase[used], omega[used], used

    ecg, phase, omega, used = cycles(beats)
    offered: dict[str, Callable[[], Any]] = {
        "ecg": lambda: ecg,
        "phase": lambda: (phase + np.pi) % (2 * np.pi) - np.pi,
        "omega": lambda: omega,
        "waves": lambda: fit_segment_waves(*cycles(taught)[:2], bounds, interval),
        "lags": lambda: (OFFSETS * np.ones(used.shape))[used],
        "bounds": lambda: (
            bounds_by_shape(beats, *marked, bounds)[used.nonzero()[0]] if marked else bounds
        ),
        "fs": lambda: WINDOW_FS,
    }
    return OFFSETS, used, offered

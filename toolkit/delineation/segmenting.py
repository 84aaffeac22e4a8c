"""Runs a model over beats' windows, laid end to end, and reads the points off its segments."""

import inspect
from collections.abc import Callable
from typing import Any, Literal

import numpy as np

from cardiozoo.delineation import decoding as rules
from cardiozoo.delineation.cues import CUE_FS, FRAMES, find_cues
from cardiozoo.delineation.wave_fit import beat_cycles, fit_segment_waves, usual_bounds
from cardiozoo.delineation.windows import (
    OFFSETS,
    WINDOW_FS,
    BeatWindows,
    like_neighbours,
    qrs_shapes,
)
from cardiozoo.errors import InputError
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother
from cardiozoo.models.cued_segments import cued_segments
from cardiozoo.models.switching_waves import switching_waves
from cardiozoo.variants import Model, arguments_for

Decoding = Literal["smoothed", "stepwise"]
Inputs = tuple[np.ndarray, np.ndarray, dict[str, Callable[[], Any]]]
"""A window's time steps, which of them each beat uses, and the arguments on offer."""

# Learned cues are too sure of themselves on new people; these come from held-out records.
_WIDENING = 1.15
_MARKING_SD = 0.003  # s


def find_points(
    beats: BeatWindows, marked: np.ndarray | None, model: Model, decoding: Decoding, seed: int
) -> rules.Points:
    """`marked` holds the points of any marked beats of the recording, in s from their R peaks."""
    cued = takes_cues(model)
    offsets, used, offered = _cued_inputs(beats) if cued else _waveform_inputs(beats, marked)
    begins = used & ~np.pad(used, ((0, 0), (1, 0)))[:, :-1]
    offered["starts"] = lambda: begins[used]
    arguments = arguments_for(model, offered, cued_segments if cued else switching_waves)
    if "starts" not in arguments:
        raise InputError(
            "To delineate, a model takes `starts` and has a discrete state named 'segment', as "
            "cued_segments and switching_waves do."
        )
    result = SwitchingKalmanSmoother(model, moments=False).run(seed, **arguments)
    if "segment_prob" not in result["smoothed"]:
        raise InputError("To delineate, a model needs a discrete state named 'segment'.")

    # Outside its cycle, a beat stays as it is at the cycle's nearer end.
    counts = used.cumsum().reshape(used.shape)
    steps = np.maximum(counts, counts[begins][:, None]) - 1
    probability = np.asarray(result["smoothed/segment_prob"])[steps]
    points = rules.posterior_points(probability, offsets)
    if decoding == "stepwise":
        path = rules.stepwise_path(np.asarray(result["filtered/segment_prob"])[steps])
        points = rules.posterior_points(path, offsets)._replace(sd=points.sd)
    if not rules.has_peak_segments(probability):
        return rules.with_largest_deflections(points, beats.own, OFFSETS)
    points = rules.with_r_on_the_trace(points, beats.own, OFFSETS)
    points = rules.with_peaks_on_the_crests(points, beats.own, OFFSETS)
    points = rules.with_shared_p_odds(points, like_neighbours(qrs_shapes(beats.own)))
    return points._replace(sd=np.hypot(_WIDENING * points.sd, _MARKING_SD))


def takes_cues(model: Model) -> bool:
    """A model with `**kwargs` does, unless it names `ecg`."""
    parameters = inspect.signature(model).parameters
    passes_on = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    return "cues" in parameters or (passes_on and "ecg" not in parameters)


def _cued_inputs(beats: BeatWindows) -> Inputs:
    offered: dict[str, Callable[[], Any]] = {
        "cues": lambda: np.concatenate(find_cues(beats)),
        "ecg": lambda: np.where(beats.seen, beats.own, np.nan).reshape(-1, 2).mean(1),
        "fs": lambda: CUE_FS,
    }
    return FRAMES, np.ones((len(beats.own), len(FRAMES)), bool), offered


def _waveform_inputs(beats: BeatWindows, marked: np.ndarray | None) -> Inputs:
    interval = float(np.median(beats.after))
    bounds = usual_bounds(marked, interval)
    phase, omega, used = beat_cycles(beats, OFFSETS, bounds)
    ecg = np.where(beats.seen, beats.own, np.nan)[used]
    offered: dict[str, Callable[[], Any]] = {
        "ecg": lambda: ecg,
        "phase": lambda: (phase[used] + np.pi) % (2 * np.pi) - np.pi,
        "omega": lambda: omega[used],
        "waves": lambda: fit_segment_waves(ecg, phase[used], bounds, interval),
        "fs": lambda: WINDOW_FS,
    }
    return OFFSETS, used, offered

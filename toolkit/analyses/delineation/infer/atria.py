"""Runs `atrial_rhythm` over each beat's own evidence of a P wave."""

from functools import partial

import numpy as np

from cardiozoo.analyses.beats.infer.ecg import EcgBeats
from cardiozoo.analyses.common.dsp import bridge_gaps
from cardiozoo.analyses.common.variants import Model, arguments_for, model_name
from cardiozoo.analyses.delineation.propose.cues import usual_p_odds
from cardiozoo.analyses.delineation.summarize.decoding import Points, log_odds
from cardiozoo.errors import InputError
from cardiozoo.inference import SwitchingKalmanSmoother
from cardiozoo.models.atrial_rhythm import atrial_rhythm


def with_the_rhythm(points: Points, beats: EcgBeats, model: Model) -> tuple[Points, np.ndarray]:
    """The points with new chances of a P wave, and each beat's chance of a sinus rhythm."""
    intervals = bridge_gaps(beats.intervals)
    known = {
        "p_cues": log_odds(points.presence[:, 0]) - usual_p_odds(intervals),
        "normal": beats.verdict.normal[beats.rows],
    }
    arguments = arguments_for(
        model, {name: partial(known.get, name) for name in known}, atrial_rhythm
    )
    result = SwitchingKalmanSmoother(model, moments=False).run(0, **arguments)
    smoothed = result["smoothed"].dataset
    if "has_p_prob" not in smoothed or "sinus_prob" not in smoothed:
        raise InputError(
            f"The model {model_name(model)} needs the discrete states 'sinus' and 'has_p'. "
            "Sample both in the step, and return them in the scan's carry."
        )
    has_p, sinus = (smoothed[name].values[:, 1].clip(0, 1) for name in ("has_p_prob", "sinus_prob"))
    presence = np.column_stack([has_p, has_p, has_p, points.presence[:, 3:]])
    return points._replace(presence=presence), sinus

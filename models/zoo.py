"""The catalogue of declarations."""

from collections.abc import Callable
from typing import NamedTuple

from cardiozoo.models.adaptive import adaptive_ecg
from cardiozoo.models.atrial_rhythm import atrial_rhythm
from cardiozoo.models.beat_presence import beat_presence
from cardiozoo.models.beat_sequence import beat_sequence
from cardiozoo.models.beat_train import adaptive_beats, bunch_bcg
from cardiozoo.models.counted_rate import counted_rate
from cardiozoo.models.cued_segments import cued_segments
from cardiozoo.models.detail_levels import detail_levels
from cardiozoo.models.gaussian_kernels import (
    drifting_kernel_ecg,
    joint_ecg_abp,
    kernel_ecg,
    paired_ecg_abp,
)
from cardiozoo.models.harmonic import multi_harmonic
from cardiozoo.models.heart_size import heart_size
from cardiozoo.models.intervals import point_process, timed_intervals
from cardiozoo.models.priors import PRIORS, Prior
from cardiozoo.models.pulse_transit import pulse_transit
from cardiozoo.models.rate_choice import rate_choice
from cardiozoo.models.steady_switch import steady_switch
from cardiozoo.models.switching_waves import switching_waves, timed_waves


class ZooEntry(NamedTuple):
    """One model of the catalogue `ZOO`. Its `priors` are that model's `PRIORS`.

    Args:
        model: The declaration.
        data: Each argument that takes data, and the site that simulates it.
        paper, summary: Where it comes from, and what it is for.

    Example:
        >>> cm.ZOO["kernel_ecg"].data
        {'ecg': 'ecg_obs', 'phase': 'phase_obs'}
    """

    model: Callable[..., None]
    data: dict[str, str]
    paper: str
    summary: str

    @property
    def priors(self) -> dict[str, Prior]:
        """By the name of each parameter that `with_priors` samples."""
        return PRIORS[self.model.__name__]


def _observed(*arguments: str) -> dict[str, str]:
    return {name: f"{name}_obs" for name in arguments}


_SAYADI, _AKHBARI, _BUNCH = "Sayadi & Shamsollahi 2013", "Akhbari et al. 2018", "Bunch 2012"
_KIM = "Kim, Holmstrom & McNames 2015; Ashik, Manapuram & Choppala 2023"
_ENTRIES = [
    ZooEntry(
        adaptive_ecg,
        _observed("ecg", "abp"),
        f"after {_SAYADI}",
        "ECG and pressure with odd beats, in changing noise (default of denoise)",
    ),
    ZooEntry(
        detail_levels,
        _observed("cues"),
        "none",
        "how much of the residual is the heart's (used by denoise)",
    ),
    ZooEntry(
        pulse_transit,
        _observed("pulses"),
        "none",
        "each beat's transit time and pressures (default of ptt)",
    ),
    ZooEntry(kernel_ecg, _observed("ecg", "phase"), _SAYADI, "an ECG as Gaussian kernels"),
    ZooEntry(
        joint_ecg_abp, _observed("ecg", "abp", "phase"), _SAYADI, "ECG and pressure on one phase"
    ),
    ZooEntry(
        paired_ecg_abp,
        _observed("ecg", "abp", "phase", "abp_phase"),
        _SAYADI,
        "ECG and pressure, each on its own phase",
    ),
    ZooEntry(
        drifting_kernel_ecg, _observed("ecg", "phase"), _SAYADI, "an ECG whose kernels are states"
    ),
    ZooEntry(
        cued_segments,
        _observed("cues"),
        f"after {_AKHBARI}",
        "a beat's segments, seen through learned cues (default of delineate)",
    ),
    ZooEntry(switching_waves, _observed("ecg", "phase"), _AKHBARI, "ECG waves behind a switch"),
    ZooEntry(
        timed_waves,
        _observed("ecg", "phase"),
        f"after {_AKHBARI}",
        "that switch, timed from the R peak",
    ),
    ZooEntry(
        atrial_rhythm, _observed("p_cues"), "none", "which beats have a P wave (used by delineate)"
    ),
    ZooEntry(multi_harmonic, {"y": "y"}, _KIM, "harmonics of a wandering frequency (used by rate)"),
    ZooEntry(
        rate_choice,
        _observed("cues"),
        "none",
        "which rate, half and double included (used by rate)",
    ),
    ZooEntry(
        counted_rate,
        _observed("counted"),
        "none",
        "the rate of counted beats against its slow course (used by rate)",
    ),
    ZooEntry(
        adaptive_beats,
        {"y": "recording"},
        f"after {_BUNCH}",
        "a beat train with early beats and a gain for each (default of beats --kind)",
    ),
    ZooEntry(bunch_bcg, {"y": "recording"}, _BUNCH, "a ballistocardiogram as a train of waveforms"),
    ZooEntry(
        beat_presence,
        _observed("sizes", "hidden"),
        "none",
        "which beats of a train are in the signal (used by beats --kind)",
    ),
    ZooEntry(
        beat_sequence,
        _observed("cues"),
        "none",
        "beats among candidates, with their kinds and rhythm (default of beats)",
    ),
    ZooEntry(
        heart_size,
        _observed("readings"),
        "none",
        "how much quicker than an adult's a heart is (used by beats)",
    ),
    ZooEntry(
        point_process,
        _observed("intervals"),
        "Barbieri, Matten, Alabi & Brown 2005",
        "rate and variability over time, from the intervals (used by hrv)",
    ),
    ZooEntry(
        timed_intervals,
        _observed("intervals"),
        "none",
        "intervals between beats that are timed with error (used by hrv)",
    ),
    ZooEntry(
        steady_switch,
        _observed("cues"),
        "none",
        "a choice that seldom changes (a pulse's polarity; whether a template fits)",
    ),
]
ZOO = {entry.model.__name__: entry for entry in _ENTRIES}

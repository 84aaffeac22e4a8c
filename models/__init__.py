"""The zoo: plain NumPyro declarations of heart signals. Nothing here does inference.

A model returns nothing, and declares sites. Its first arguments are its data, in which NaN is
missing. Every model takes `fs`, its steps a second, and `length`, the number of steps to simulate
when it has no data. The examples simulate with this:

>>> def simulate(model, length, **arguments):
...     drawn = Predictive(model, num_samples=1)(jax.random.key(0), length=length, **arguments)
...     return {name: np.array(values[0], float) for name, values in drawn.items()}

Attributes:
    ZOO: The catalogue, with a `ZooEntry` for each model's name.
    PRIORS: For each model's name, a `Prior` for each parameter's.
    RATES: The grid of `rate_choice`, in bpm.
    DETAIL_LEVELS: The variances of `detail_levels`, as shares of the beats'.
"""

from cardiozoo.models.adaptive import AdaptiveChannel, ChannelFit, adaptive_ecg
from cardiozoo.models.atrial_rhythm import atrial_rhythm
from cardiozoo.models.beat_presence import beat_presence
from cardiozoo.models.beat_sequence import Rhythm, beat_sequence
from cardiozoo.models.beat_train import adaptive_beats, bunch_bcg
from cardiozoo.models.changepoints import Changepoint
from cardiozoo.models.counted_rate import counted_rate
from cardiozoo.models.cued_segments import cued_segments
from cardiozoo.models.detail_levels import DETAIL_LEVELS, detail_levels
from cardiozoo.models.distributions import InverseGaussian, WrappedNormal, observe, wrap_angle
from cardiozoo.models.gaussian_kernels import (
    KernelWave,
    drifting_kernel_ecg,
    joint_ecg_abp,
    kernel_ecg,
    paired_ecg_abp,
)
from cardiozoo.models.harmonic import HarmonicSettings, multi_harmonic
from cardiozoo.models.heart_size import heart_size
from cardiozoo.models.intervals import point_process, timed_intervals
from cardiozoo.models.parts import Bands, Drift, Oscillation
from cardiozoo.models.piecewise_level import piecewise_level
from cardiozoo.models.priors import PRIORS, Prior, with_priors
from cardiozoo.models.pulse_transit import PulseTraits, pulse_transit
from cardiozoo.models.rate_choice import RATES, rate_choice
from cardiozoo.models.steady_switch import steady_switch
from cardiozoo.models.switching_waves import SegmentWaves, switching_waves, timed_waves
from cardiozoo.models.zoo import ZOO, ZooEntry

__all__ = [
    "DETAIL_LEVELS",
    "PRIORS",
    "RATES",
    "ZOO",
    "AdaptiveChannel",
    "Bands",
    "Changepoint",
    "ChannelFit",
    "Drift",
    "HarmonicSettings",
    "InverseGaussian",
    "KernelWave",
    "Oscillation",
    "Prior",
    "PulseTraits",
    "Rhythm",
    "SegmentWaves",
    "WrappedNormal",
    "ZooEntry",
    "adaptive_beats",
    "adaptive_ecg",
    "atrial_rhythm",
    "beat_presence",
    "beat_sequence",
    "bunch_bcg",
    "counted_rate",
    "cued_segments",
    "detail_levels",
    "drifting_kernel_ecg",
    "heart_size",
    "joint_ecg_abp",
    "kernel_ecg",
    "multi_harmonic",
    "observe",
    "paired_ecg_abp",
    "piecewise_level",
    "point_process",
    "pulse_transit",
    "rate_choice",
    "steady_switch",
    "switching_waves",
    "timed_intervals",
    "timed_waves",
    "with_priors",
    "wrap_angle",
]

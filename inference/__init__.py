"""Inference for state-space models declared in NumPyro. Nothing here knows about hearts."""

from cardiozoo.inference.description import Description, describe
from cardiozoo.inference.errors import (
    ApproximationWarning,
    DeclarationError,
    InferenceError,
    UnsupportedModelError,
)
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.smoother import KalmanSmoother
from cardiozoo.inference.parameters.evidence import log_evidence
from cardiozoo.inference.parameters.fit import fit_parameters
from cardiozoo.inference.parameters.marginal import marginalize
from cardiozoo.inference.parameters.metropolis import ParticleMarginalMH
from cardiozoo.inference.parameters.states import draw_states
from cardiozoo.inference.particle.approximate import (
    GaussianParticleFilter,
    MonteCarloKalmanFilter,
    ObservationLeveragedParticleFilter,
)
from cardiozoo.inference.particle.filters import (
    AuxiliaryParticleFilter,
    MarginalizedParticleFilter,
    ParticleFilter,
)
from cardiozoo.inference.particle.most_probable import MAMParticleFilter, MAPParticleFilter
from cardiozoo.inference.stream import Stream
from cardiozoo.inference.switching.filter import SwitchingKalmanFilter
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother
from cardiozoo.inference.variable_rate.filter import VariableRateParticleFilter

__all__ = [
    "ApproximationWarning",
    "AuxiliaryParticleFilter",
    "DeclarationError",
    "Description",
    "GaussianParticleFilter",
    "InferenceError",
    "KalmanFilter",
    "KalmanSmoother",
    "MAMParticleFilter",
    "MAPParticleFilter",
    "MarginalizedParticleFilter",
    "MonteCarloKalmanFilter",
    "ObservationLeveragedParticleFilter",
    "ParticleFilter",
    "ParticleMarginalMH",
    "Stream",
    "SwitchingKalmanFilter",
    "SwitchingKalmanSmoother",
    "UnsupportedModelError",
    "VariableRateParticleFilter",
    "describe",
    "draw_states",
    "fit_parameters",
    "log_evidence",
    "marginalize",
]

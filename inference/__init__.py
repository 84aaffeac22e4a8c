"""Inference for state-space models declared in NumPyro. Nothing here knows about hearts."""

from cardiozoo.inference.description import Description, describe
from cardiozoo.inference.errors import (
    ApproximationWarning,
    ConvergenceWarning,
    DeclarationError,
    InferenceError,
    UnsupportedModelError,
)
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.smoother import KalmanSmoother
from cardiozoo.inference.laplace.smoother import LaplaceSmoother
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
from cardiozoo.inference.posterior.auto import Auto
from cardiozoo.inference.posterior.gibbs import ParticleGibbs
from cardiozoo.inference.posterior.prediction import forecast, prior_predictive
from cardiozoo.inference.posterior.smc2 import SMC2
from cardiozoo.inference.stream import Stream
from cardiozoo.inference.switching.filter import SwitchingKalmanFilter
from cardiozoo.inference.switching.smoother import SwitchingKalmanSmoother
from cardiozoo.inference.variable_rate.filter import VariableRateParticleFilter

__all__ = [
    "SMC2",
    "ApproximationWarning",
    "Auto",
    "AuxiliaryParticleFilter",
    "ConvergenceWarning",
    "DeclarationError",
    "Description",
    "GaussianParticleFilter",
    "InferenceError",
    "KalmanFilter",
    "KalmanSmoother",
    "LaplaceSmoother",
    "MAMParticleFilter",
    "MAPParticleFilter",
    "MarginalizedParticleFilter",
    "MonteCarloKalmanFilter",
    "ObservationLeveragedParticleFilter",
    "ParticleFilter",
    "ParticleGibbs",
    "ParticleMarginalMH",
    "Stream",
    "SwitchingKalmanFilter",
    "SwitchingKalmanSmoother",
    "UnsupportedModelError",
    "VariableRateParticleFilter",
    "describe",
    "draw_states",
    "fit_parameters",
    "forecast",
    "log_evidence",
    "marginalize",
    "prior_predictive",
]

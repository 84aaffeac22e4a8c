"""Inference for state-space models declared in NumPyro. Nothing here knows about hearts.

A method is built from a model, and run with a seed and the model's arguments. Many share these:

- `model`: a NumPyro function with one `scan`.
- `num_draws`, `num_chains`: that many joint paths from each of that many independent runs. They add
  the groups `posterior`, `posterior_predictive` and `log_likelihood`.
- `labelled`: plates name their dimensions, and the data's index is the `time` coordinate.
- `num_particles`, `keep_particles`: the size of the cloud, and whether to add it with its weights
  as the group `particles`.
- `rng_key`: a JAX key or an int seed.
- `args`, `kwargs`: the model's arguments.

The examples share a random walk, the same with its `drift` unknown, and simulated data. A Kalman
filter is exact on the first, so `exact()` is the answer for the other methods to meet.

>>> def walk(y, drift=0.3):
...     def step(level, y_t):
...         level = numpyro.sample("level", dist.Normal(level, drift))
...         numpyro.sample("y", dist.Normal(level, 1.0), obs=y_t)
...         return level, None
...
...     scan(step, numpyro.sample("start", dist.Normal()), y)
>>> def open_walk(y):
...     walk(y, numpyro.sample("drift", dist.LogNormal(-1.0, 1.0)))
>>> def exact():
...     return ci.KalmanSmoother(walk).run(0, y)
>>> rng = np.random.default_rng(0)
>>> truth = rng.normal(0, 0.3, 100).cumsum()
>>> y = rng.normal(truth, 1.0)
"""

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

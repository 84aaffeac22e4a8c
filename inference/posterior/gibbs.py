"""`ParticleGibbs` (Andrieu, Doucet & Holenstein 2010)."""

import warnings
from typing import Any

import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.errors import ConvergenceWarning
from cardiozoo.inference.many import generator
from cardiozoo.inference.method import as_key, require_model
from cardiozoo.inference.particle.base import check_count
from cardiozoo.inference.particle.limits import MOST_PARTICLES, check_kept
from cardiozoo.inference.posterior.convergence import convergence_of
from cardiozoo.inference.posterior.evidence import evidence_from_draws
from cardiozoo.inference.posterior.gibbs_chains import Gibbs
from cardiozoo.inference.posterior.problem import Problem
from cardiozoo.inference.precision import float64


class ParticleGibbs:
    """Parameters and states in turn, for any model that can be sampled.

    Paths come from conditional SMC with ancestor sampling, with linear-Gaussian states integrated
    out. Parameters move given the path, and again given its noise (Yu & Meng 2011).

    Args:
        num_warmup, num_samples, num_chains: Each chain's sweeps to drop and to keep, and the
            chains.
        evidence: Importance sampling about the draws adds `log_evidence` and `log_evidence_se`, if
            there are at most ten parameters and a particle filter is precise enough.
        model, num_particles, labelled: See `cardiozoo.inference`.

    Example:
        >>> fit = ci.ParticleGibbs(open_walk, num_particles=4, evidence=False).run(0, y)
        >>> low, high = fit["posterior"]["drift"].quantile([0.025, 0.975])
        >>> assert low < 0.3 < high < 0.6
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int = 64,
        num_warmup: int = 500,
        num_samples: int = 1000,
        num_chains: int = 2,
        evidence: bool = True,
        labelled: bool = True,
    ) -> None:
        if num_warmup < 0 or num_samples < 1 or num_chains < 1:
            raise ValueError("Need num_warmup >= 0, num_samples >= 1 and num_chains >= 1.")
        if check_count(num_particles, MOST_PARTICLES) < 2:
            raise ValueError("Need at least 2 particles: one follows the last path.")
        self.model, self.num_particles = require_model(model), int(num_particles)
        self.num_warmup, self.num_samples, self.num_chains = num_warmup, num_samples, num_chains
        self.evidence, self.labelled = evidence, labelled

    def run(self, rng_key: Array | int, /, *args: Any, **kwargs: Any) -> xr.DataTree:
        """Infer the parameters and states of `model(*args, **kwargs)`.

        Args:
            rng_key, args, kwargs: A JAX key or an int seed, and the model's arguments.

        Returns:
            A DataTree with ArviZ's groups. Its `attrs` have `r_hat`, `ess` and any `doubts`.
        """
        with float64():
            rng, problem = generator(as_key(rng_key)), Problem(self.model, args, kwargs)
            count = self.num_chains * self.num_samples
            problem.ask(lambda r: check_kept(r.declaration, count, r.length, "num_samples"))
            gibbs = Gibbs(rng, problem, self.num_particles, self.num_chains)
            gibbs.advance(self.num_warmup, is_warming=True)
            points, groups = gibbs.sample(self.num_samples)
            attrs = evidence_from_draws(rng, problem, points) if self.evidence else {}
            result = problem.result(self, rng_key, gibbs.method, groups, points, attrs)
        mixing = convergence_of(result["posterior"])
        result.attrs |= {"r_hat": mixing.r_hat, "ess": mixing.ess}
        if mixing.doubts:
            result.attrs["doubts"] = " ".join(mixing.doubts)
            warnings.warn(result.attrs["doubts"], ConvergenceWarning, stacklevel=2)
        return result

"""`LaplaceSmoother`."""

from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.influence import (
    feeding_back,
    influence,
    uncertain_slots,
)
from cardiozoo.inference.declaration.linearity import find_linearity, without_slope
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.recast import (
    in_logarithms,
    with_arguments_reported,
    with_counters_as_numbers,
)
from cardiozoo.inference.draws import Replicated, as_groups, check_draws
from cardiozoo.inference.errors import InferenceError
from cardiozoo.inference.job import Job
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.kernel import flat_sites, reported
from cardiozoo.inference.laplace.expansion import moments_along
from cardiozoo.inference.laplace.mode import (
    MOST_ITERATIONS,
    Mode,
    differentiable_evidence,
    filtered_path,
    find_mode,
)
from cardiozoo.inference.laplace.twisted import twisted_draw, twisted_sweep
from cardiozoo.inference.many import Compiled, each, gathered, generator, kept_paths, seeds
from cardiozoo.inference.method import Method
from cardiozoo.inference.particle.base import check_count
from cardiozoo.inference.particle.limits import (
    CALM_WEIGHTS,
    FEWEST_REPEATED,
    MOST_PARTICLES,
    PILOT_RUNS,
    affordable,
    check_kept,
    enough_particles,
)
from cardiozoo.inference.particle.randomness import cheap_key
from cardiozoo.inference.result import Groups, dataset, moments, require_finite
from cardiozoo.inference.speed.compiling import LOOP, compiled
from cardiozoo.inference.speed.fusion import with_fused_loops
from cardiozoo.inference.weights import equally_weighted, quality

_NOT_SMOOTH = frozenset("Laplace AsymmetricLaplace AsymmetricLaplaceQuantile Uniform Delta".split())


class LaplaceSmoother(Method):
    """Gaussian states under any smooth observation density, by a Gaussian at the posterior's mode.

    `smoothed` and `log_evidence` are those of that Gaussian. Each path comes from a small particle
    filter with it as the proposal. Their importance weights correct the paths, and give `pareto_k`
    and `corrected_log_evidence`.

    Args:
        num_particles: If given, such a filter gives `log_evidence` too, without bias, as
            `ParticleMarginalMH` needs.
        model, num_draws, num_chains, labelled: See `cardiozoo.inference`.

    Example:
        >>> fit = ci.LaplaceSmoother(walk).run(0, y)
        >>> assert np.allclose(fit["smoothed"]["level"], exact()["smoothed"]["level"])
    """

    def __init__(
        self,
        model: Model,
        *,
        num_particles: int | None = None,
        num_draws: int = 0,
        num_chains: int = 1,
        labelled: bool = True,
    ) -> None:
        super().__init__(model, labelled)
        check_draws(num_draws, num_chains)
        is_given = num_particles is not None
        self.num_particles = check_count(num_particles, MOST_PARTICLES) if is_given else None
        self.num_draws, self.num_chains = num_draws, num_chains

    @classmethod
    def _prepare(cls, reading: Reading, keeps_states: bool = False) -> Reading:
        return in_logarithms(with_counters_as_numbers(reading))

    def _extend(self, reading: Reading) -> Reading:
        return with_arguments_reported(reading)

    @classmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        for site in (*declaration.noise_sites, *declaration.initial.sites):
            if not (site.has_gaussian_form or (site.is_flat and site in declaration.initial.sites)):
                return f"site '{site.name}' is {site.family}, not Gaussian"
        for state in declaration.states:
            if state.is_discrete:
                return f"state '{state.name}' is discrete"
        for site in _uncertain_data(declaration):
            if site.family in _NOT_SMOOTH:
                return f"site '{site.name}' is {site.family}, whose density is not smooth"
        return None

    @classmethod
    def _data_obstacle(cls, reading: Reading, method: Any = None) -> str | None:
        for site in feeding_back(reading):
            if site.kind != "gaussian":
                return f"site '{site.name}' is {site.family}, has gaps and is used later"
        lost = without_slope(reading.declaration)
        return lost and f"the data's slope in '{lost}' is zero (a threshold, or stop_gradient)"

    def _approximation(self, reading: Reading) -> str | None:
        declaration = reading.declaration
        reasons = [
            f"'{site.name}' is {site.family}"
            for site in (*_uncertain_data(declaration), *declaration.noise_sites)
            if site.kind != "gaussian"
        ]
        found = find_linearity(declaration, with_gaps=bool(feeding_back(reading)))
        reasons += ["a state sets a variance"] * found.sets_a_variance
        reasons += ["the model is not linear"] * bool(found.approximation)
        if not reasons:
            return None
        return f"the states' posterior is taken as a Gaussian at its mode, though {reasons[0]}"

    def _bias(self, reading: Reading) -> str | None:
        return None if self.num_particles else self._approximation(reading)

    def _linearized(self, declaration: Declaration) -> frozenset[str]:
        return find_linearity(declaration).curved

    def _infer(self, key: Array, reading: Reading) -> Groups:
        declaration, count = reading.declaration, self.num_draws * self.num_chains
        check_kept(declaration, count, reading.length, "num_draws")
        mode, log_evidence, (mean, variance) = jax.device_get(
            _smooth(reading.length, _begins_from_filter(declaration), declaration, reading.xs)
        )
        _require_mode(mode)
        require_finite((mean, variance))
        rows, stats = reported(declaration)[0], {"log_evidence": log_evidence}
        groups = {"smoothed": dataset(moments(rows.unpack(mean), rows.unpack(variance)))}
        if count or self.num_particles:
            drawn, weights = self._weighted_paths(key, reading, mode, max(count, 1))
            stats |= (
                {"log_evidence": weights["corrected_log_evidence"]} if self.num_particles else {}
            )
            if count:
                groups, stats = groups | as_groups(drawn, self.num_chains), weights | stats
        return groups | {"sample_stats": dataset(stats | {"iterations": mode.iterations}, ())}

    def _weighted_paths(
        self, key: Array, reading: Reading, mode: Mode, count: int
    ) -> tuple[Replicated, dict[str, Any]]:
        rng, held = generator(key), jax.device_put(mode)

        @cache
        def drawer(size: int) -> Compiled:
            return Compiled(
                lambda seed: twisted_draw(cheap_key(seed), reading, held, size), np.int64(0)
            )

        def pilot(size: int) -> np.ndarray:
            return np.array([own for _, own in each(drawer(size), seeds(rng, PILOT_RUNS))])

        tuning = pilot, FEWEST_REPEATED, affordable(reading), CALM_WEIGHTS
        size = self.num_particles or enough_particles(*tuning)[0]
        drawn, log_weights = gathered(each(drawer(size), seeds(rng, count)), count)
        found = quality(log_weights)
        drawn = kept_paths(
            drawn, equally_weighted(rng, log_weights.reshape(-1, self.num_draws or 1), found)
        )
        return drawn, {
            "corrected_log_evidence": found.log_mean,
            "pareto_k": found.pareto_k,
            "weight_share": found.share,
            "is_corrected": found.is_good,
        }

    def _findings(self, groups: Groups, job: Job) -> dict[str, Any]:
        """A plate's members each have their own; the least reliable speaks for all."""
        stats, outside = groups["sample_stats"], float(job.written.outline.log_density)
        found: dict[str, Any] = {
            name: float(stats[name].sum()) + outside
            for name in ("log_evidence", "corrected_log_evidence")
            if name in stats
        }
        if "pareto_k" in stats:
            found["pareto_k"] = float(stats["pareto_k"].max())
            found["weight_share"] = float(stats["weight_share"].min())
            found["is_corrected"] = int(stats["is_corrected"].all())
        found["iterations"] = int(stats["iterations"].max())
        del groups["sample_stats"]
        return found

    def _evidence(self, key: Array, reading: Reading, for_gradient: bool, near: Any = None) -> Any:
        """With the mode's path, which may serve as `near` for other parameters."""
        search = partial(_search, from_filter=_begins_from_filter(reading.declaration), near=near)
        if for_gradient and not self.num_particles:
            return differentiable_evidence(reading, search), None
        mode = search(reading, is_rough=near is not None)
        found = (
            twisted_sweep(key, reading, mode, self.num_particles) if self.num_particles else mode
        )
        return found.log_evidence, mode.path

    def _draws_one(self, declaration: Declaration) -> bool:
        return True

    def _draw_one(self, key: Array, reading: Reading, near: Any = None) -> tuple[Replicated, Array]:
        mode = _search(reading, _begins_from_filter(reading.declaration), near, near is not None)
        return twisted_draw(key, reading, mode, self.num_particles or 4 * FEWEST_REPEATED)


def _search(reading: Reading, from_filter: bool, near: Any = None, is_rough: bool = False) -> Mode:
    """`near` is NaN until a mode is known."""
    if from_filter and near is not None:
        is_unknown = jnp.isnan(near.first.noise).any()
        near = lax.cond(is_unknown, lambda: filtered_path(reading), lambda: near)
    guess = filtered_path(reading) if from_filter and near is None else near
    return find_mode(reading, guess, is_rough, from_filter)


def _uncertain_data(declaration: Declaration) -> list[Any]:
    flow, uncertain = influence(declaration.transition.code), uncertain_slots(declaration)
    return [
        site
        for site in declaration.observed_sites
        if (flow.distributions[site.name] | flow.data[site.name]) & uncertain
    ]


def _begins_from_filter(declaration: Declaration) -> bool:
    """With no noise, a nonlinear model's path may stray too far for Newton's method to return."""
    if KalmanFilter._obstacle(declaration) or flat_sites(declaration):
        return False
    found = find_linearity(declaration)
    return bool(found.approximation) and not found.unseen


@partial(compiled, options=LOOP, static=("length", "from_filter"))
def _smooth(length: int, from_filter: bool, declaration: Declaration, xs: Any) -> Any:
    def run(declaration: Declaration, xs: Any) -> Any:
        mode = _search(reading := Reading(declaration, xs, length), from_filter)
        return mode, mode.log_evidence, moments_along(reading, mode.policy)

    return with_fused_loops(run)(declaration, xs)


def _require_mode(mode: Mode) -> None:
    if not np.isfinite(mode.cost):
        raise InferenceError(
            "The data have no density where the search for the mode begins. Look for an infinite "
            "observation, one outside its distribution's support, a NaN among the inputs or "
            "parameters, or a rate or scale that is not positive at the states' prior mean."
        )
    if not mode.is_found:
        how = "did not settle" if mode.iterations > MOST_ITERATIONS else "found no peak"
        raise InferenceError(
            f"The search for the states' mode {how} in {mode.iterations} iterations. The posterior "
            "may be flat, or have a saddle or a kink there. Use ParticleGibbs or a particle filter."
        )

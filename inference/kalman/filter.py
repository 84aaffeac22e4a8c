"""The Kalman filter.

One step treats the new state and the observations' residuals as one function of the old state and
the noise, so it does not matter which state is observed or whether they share noise.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout
from cardiozoo.inference.declaration.noise_form import FromNoise
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.kalman.linearize import LINEARIZATIONS, Affine, Gaussian
from cardiozoo.inference.kalman.update import Update, condition, second_moments
from cardiozoo.inference.linalg import gram, wrap
from cardiozoo.inference.method import Filter
from cardiozoo.inference.result import Groups, dataset, moments, require_finite

Linearization = Literal["taylor", "unscented"]


class Record(NamedTuple):
    mean: Array  # the states, then the deterministic sites
    variance: Array
    innovation: Array  # standardized; NaN where missing
    log_evidence: Array


class Advance(NamedTuple):
    state: Gaussian
    record: Record
    update: Update
    cross: Array  # covariance of each row with the new state


def reported(declaration: Declaration) -> tuple[Layout, np.ndarray]:
    """Where states and deterministic sites lie among the rows, and which rows are angles."""
    variables = (*declaration.states, *declaration.reports)
    layout = Layout.of(variables)
    return layout, layout.mask(v.name for v in variables if v.is_angle)


@dataclass(frozen=True)
class KalmanKernel:
    linearization: Linearization

    def start(self, declaration: Declaration, key: Array | None = None) -> Gaussian:
        return self.prior(declaration)[0]

    def __call__(
        self, declaration: Declaration, state: Gaussian, x: Any
    ) -> tuple[Gaussian, Record]:
        return self.advance(declaration, state, x)[:2]

    def prior(self, declaration: Declaration) -> tuple[Gaussian, Affine]:
        states, noise = Layout.of(declaration.states), Layout.of_noise(declaration.initial.sites)

        def first(_: Array, draws: Array) -> tuple[Array, None]:
            return states.pack(declaration.start(FromNoise(noise.unpack(draws)))), None

        anchor = Gaussian(jnp.zeros(1), jnp.zeros((1, 1)))
        angles = reported(declaration)[1][: states.size]
        rows, _ = LINEARIZATIONS[self.linearization](first, anchor, noise.size, angles)
        return Gaussian(rows.mean, gram(rows.on_noise, rows.on_noise)), rows

    def advance(
        self, declaration: Declaration, state: Gaussian, x: Any, with_causes: bool = False
    ) -> Advance:
        """`with_causes` adds rows for the old state and the latent sites."""
        states, (rows, angles) = Layout.of(declaration.states), reported(declaration)
        noise = Layout.of_noise(declaration.transition.sites)
        latent = Layout.of(declaration.noise_sites)
        observed = Layout.of_noise(declaration.observed_sites)
        circular = [site.name for site in declaration.transition.sites if site.kind == "angle"]

        def step(old: Array, draws: Array) -> tuple[Array, tuple[Array, Array]]:
            rule = FromNoise(noise.unpack(draws))
            new, reports = declaration.step(states.unpack(old), x, rule)
            causes = [old, latent.pack(rule.values)] if with_causes else []
            parts = [rows.pack(new | reports), *causes, observed.pack(rule.residuals)]
            return jnp.concatenate(parts), (observed.pack(rule.present, bool), rule.log_jacobian)

        n, causes = states.size, [angles[: states.size], latent.mask(circular)] * with_causes
        all_angles = np.concatenate([angles, *causes, observed.mask(circular)])
        linearize = LINEARIZATIONS[self.linearization]
        joint, (present, log_jacobian) = linearize(step, state, noise.size, all_angles)
        update = condition(joint, state.covariance, present)
        covariance, cross, variance = second_moments(update.rows, state.covariance, n)
        mean = wrap_angles(update.rows.mean[: rows.size], angles)
        innovation = jnp.where(update.used, update.innovations.mean, jnp.nan)
        record = Record(mean, variance[: rows.size], innovation, update.log_density + log_jacobian)
        return Advance(Gaussian(mean[:n], covariance), record, update, cross)


def wrap_angles(rows: Array, angles: np.ndarray) -> Array:
    return jnp.where(angles, wrap(rows), rows) if angles.any() else rows


class KalmanFilter(Filter):
    """Each state given the data so far.

    Exact on a linear-Gaussian model. On others, `linearization="taylor"` gives the extended filter
    and `"unscented"` the sigma-point one.
    """

    def __init__(self, model: Model, *, linearization: Linearization = "taylor") -> None:
        super().__init__(model)
        if linearization not in LINEARIZATIONS:
            raise ValueError(f"linearization is 'taylor' or 'unscented', not {linearization!r}.")
        self.linearization = linearization

    @classmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        for site in (*declaration.transition.sites, *declaration.initial.sites):
            if not site.has_gaussian_form:
                return f"site '{site.name}' is {site.family}, not Gaussian"
        for state in declaration.states:
            if state.is_discrete:
                return f"state '{state.name}' is discrete (if it is known, pass it in xs)"
        return None

    def _kernel(self, declaration: Declaration) -> KalmanKernel:
        return KalmanKernel(self.linearization)

    def _groups(self, declaration: Declaration, records: Record) -> Groups:
        require_finite((records.mean, records.variance, records.log_evidence))
        rows, _ = reported(declaration)
        innovations = Layout.of_noise(declaration.observed_sites).unpack(records.innovation)
        stats = {f"{name}_innovation": values for name, values in innovations.items()}
        return {
            "filtered": dataset(moments(rows.unpack(records.mean), rows.unpack(records.variance))),
            "sample_stats": dataset({"log_evidence_increment": records.log_evidence} | stats),
        }

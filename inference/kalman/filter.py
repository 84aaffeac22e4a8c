"""`KalmanFilter`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.declaration.influence import influence, uncertain_slots
from cardiozoo.inference.declaration.linearity import find_linearity
from cardiozoo.inference.declaration.recast import with_counters_as_numbers
from cardiozoo.inference.kalman.diffuse import Augmented, DiffuseKernel, is_proper, require_proper
from cardiozoo.inference.kalman.family import GaussianFilter
from cardiozoo.inference.kalman.kernel import Filtered, KalmanKernel, channels, flat_sites, reported
from cardiozoo.inference.result import Groups, dataset, moments, require_finite

_LARGEST_JOINT_STATE = 12  # beyond it, a filter for each member of a plate is the cheaper


class KalmanFilter(GaussianFilter):
    """Each state given the data so far.

    Exact on a linear-Gaussian model. On others, `linearization="taylor"` gives the extended filter
    and `"unscented"` the sigma-point one, and the result names its `approximation`. With
    `labelled`, plates name their dimensions and the data's index is the `time` coordinate.
    """

    @classmethod
    def _without_counters(cls, reading: Reading) -> Reading:
        return with_counters_as_numbers(reading)

    @classmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        flow, uncertain = influence(declaration.transition.code), uncertain_slots(declaration)
        for site in (*declaration.transition.sites, *declaration.initial.sites):
            causes = flow.distributions[site.name] | flow.data[site.name] if site.observed else None
            is_scored = causes is not None and not causes & uncertain
            is_diffuse = site.is_flat and site in declaration.initial.sites
            if not (site.has_gaussian_form or is_scored or is_diffuse):
                return f"site '{site.name}' is {site.family}, not Gaussian"
        for state in declaration.states:
            if state.is_discrete:
                return f"state '{state.name}' is discrete"
        flat = flat_sites(declaration)
        if flat and (reason := find_linearity(declaration).approximation):
            return (
                f"site '{flat[0].name}' has a flat prior, which needs a linear model, but {reason}"
            )
        return None

    def _splits(self, declaration: Declaration) -> bool:
        sizes = Layout.of(declaration.states).size, channels(declaration).size
        return max(sizes) > _LARGEST_JOINT_STATE

    def _kernel(self, declaration: Declaration) -> Any:
        kernel = KalmanKernel(self.linearization).suited_to(declaration)
        return DiffuseKernel(kernel) if flat_sites(declaration) else kernel

    def _check_end(self, declaration: Declaration, carry: Any) -> None:
        if isinstance(carry, Augmented):
            require_proper(declaration, carry)

    def _total(self, carry: Any, log_evidence: Array) -> Array:
        is_finite = is_proper(carry) if isinstance(carry, Augmented) else True
        return jnp.where(is_finite, log_evidence, jnp.inf)

    def _groups(self, declaration: Declaration, records: Filtered) -> Groups:
        is_open = np.isposinf(records.variance) & bool(flat_sites(declaration))
        variance = np.where(is_open, 0.0, records.variance) if is_open.any() else records.variance
        require_finite((records.mean, variance, records.log_evidence))
        rows, _ = reported(declaration)
        innovations = channels(declaration).unpack(records.innovation)
        stats = {f"{name}_innovation": values for name, values in innovations.items()}
        return {
            "filtered": dataset(moments(rows.unpack(records.mean), rows.unpack(records.variance))),
            "sample_stats": dataset({"log_evidence_increment": records.log_evidence} | stats),
        }

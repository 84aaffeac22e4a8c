"""`KalmanFilter`."""

from copy import copy
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.declaration.influence import influence, uncertain_slots
from cardiozoo.inference.declaration.linearity import find_linearity
from cardiozoo.inference.declaration.recast import with_counters_as_numbers
from cardiozoo.inference.kalman.diffuse import (
    Augmented,
    DiffuseKernel,
    GivenFirstNoise,
    began_vaguely,
    is_proper,
    require_proper,
)
from cardiozoo.inference.kalman.family import GaussianFilter
from cardiozoo.inference.kalman.kernel import (
    Filtered,
    KalmanKernel,
    channels,
    flat_sites,
    noise_of,
    reported,
)
from cardiozoo.inference.loop import run_forward
from cardiozoo.inference.method import start_kernel
from cardiozoo.inference.result import Groups, dataset, moments, require_finite

_LARGEST_JOINT_STATE = 12  # beyond it, a filter for each member of a plate is the cheaper
_VAGUE = 1e9  # a variance that falls by this ratio keeps seven digits


class KalmanFilter(GaussianFilter):
    """Each state given the data so far. It is exact on a linear-Gaussian model.

    Args:
        linearization: On other models, "taylor" gives the extended filter and "unscented" the
            sigma-point one, and the result names its `approximation`.
        model, labelled: See `cardiozoo.inference`.

    Example:
        >>> filtered = ci.KalmanFilter(walk).run(0, y)["filtered"]
        >>> assert np.isclose(filtered["level"][0], y[0] * 1.09 / 2.09)  # 1.09 = 1 + drift²
    """

    _largest_joint = _LARGEST_JOINT_STATE

    def _for_compiled_members(self) -> Self:
        """Where members cost no call each, even the smallest are cheaper apart."""
        own = copy(self)
        own._largest_joint = 0
        return own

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
        return max(sizes) > self._largest_joint

    def _kernel(self, declaration: Declaration) -> Any:
        kernel = KalmanKernel(self.linearization).suited_to(declaration)
        return DiffuseKernel(kernel) if flat_sites(declaration) else kernel

    def _infer(self, key: Array, reading: Reading) -> Groups:
        carry, records = self._filter(self._kernel(reading.declaration), key, reading)
        if again := self._from_vague_start(key, reading, records, _VAGUE):
            _, carry, records = again
        groups = self._groups(reading.declaration, records)
        self._check_end(reading.declaration, carry)
        return groups

    def _filter(self, kernel: Any, key: Array, reading: Reading) -> tuple[Any, Filtered]:
        carry = start_kernel(kernel, reading.declaration, key)
        return run_forward(kernel, reading.declaration, carry, reading.xs, reading.length)

    def _from_vague_start(
        self, key: Array, reading: Reading, plain: Filtered, ratio: float
    ) -> tuple[GivenFirstNoise, Augmented, Filtered] | None:
        """A second pass with the first noise apart, if the `plain` one needs that and it serves."""
        declaration = reading.declaration
        if flat_sites(declaration) or not noise_of(declaration.initial).size:
            return None
        has_angles = any(site.kind == "angle" for site in declaration.transition.sites)
        if has_angles or self._approximation(reading) or not began_vaguely(plain, ratio):
            return None
        kernel = GivenFirstNoise("taylor").suited_to(declaration)
        carry, records = self._filter(DiffuseKernel(kernel), key, reading)
        # Given the first noise, an exact observation may tell nothing, and would be lost.
        is_lost = np.isnan(records.innovation) & ~np.isnan(plain.innovation)
        return None if is_lost.any() else (kernel, carry, records)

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

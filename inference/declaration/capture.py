"""The NumPyro handlers that watch a model run. The one module that knows NumPyro's messages."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from threading import RLock
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.ops.pytree import PytreeTrace
from numpyro.primitives import Messenger

from cardiozoo.inference.declaration.program import mark_site
from cardiozoo.inference.declaration.sites import Observation, Site, describe_site
from cardiozoo.inference.errors import DeclarationError

HANDLER_STACK = RLock()
"""NumPyro has one stack of handlers for all threads. Hold this to run a model or enter a handler."""


@dataclass
class ScanCall:
    step: Callable[[Any, Any], tuple[Any, Any]]
    carry: Any
    xs: Any
    length: int | None
    given: dict[str, tuple[Any, bool]]  # site: (value from an outer handler, is it observed)


class SiteRecorder(Messenger):
    """Marks every sample site in the trace under way, and hides it from outer handlers."""

    def __init__(self, given: dict[str, tuple[Any, bool]] | None = None) -> None:
        super().__init__()
        self.given = given or {}
        self.sites: list[tuple[Site, Array]] = []
        self.deterministic: dict[str, Any] = {}
        self._names: set[str] = set()

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["stop"] = True
        if msg["type"] in ("sample", "deterministic"):
            if msg["name"] in self._names:
                raise DeclarationError(f"Two sites are named '{msg['name']}'. Rename one.")
            self._names.add(msg["name"])
        if msg["type"] == "sample":
            self.on_sample(msg)
        elif msg["type"] == "deterministic":
            self.deterministic[msg["name"]] = msg["value"]
        elif msg["type"] == "control_flow":
            self.on_control_flow(msg)

    def on_control_flow(self, msg: dict[str, Any]) -> None:
        raise DeclarationError(
            "The step holds another NumPyro scan or cond. Sample each site outside it, and choose "
            "between values with jnp.where."
        )

    def on_sample(self, msg: dict[str, Any]) -> None:
        name, distribution = msg["name"], msg["fn"]
        if name in self.given:
            msg["value"], msg["is_observed"] = self.given[name]
        if msg["value"] is not None and not msg["is_observed"]:
            return
        if msg["scale"] is not None:
            raise DeclarationError(
                f"Site '{name}' is scaled or subsampled. Remove handlers.scale or subsample_size."
            )
        if extra := tuple(msg["kwargs"]["sample_shape"]):
            distribution = distribution.expand_by(extra)
        shape, data = distribution.shape(), None
        if msg["is_observed"]:
            shape = jnp.broadcast_shapes(shape, jnp.shape(msg["value"]))
            value = jnp.broadcast_to(jnp.asarray(msg["value"], float), shape)
            data = Observation(value, ~jnp.isnan(value) & _mask_of(distribution))
        site = describe_site(name, distribution, shape, msg["is_observed"])
        site = replace(site, units=(msg["infer"] or {}).get("units", ""))
        msg["value"] = mark_site(site, distribution, data)
        self.sites.append((site, msg["value"]))


class ScanRecorder(SiteRecorder):
    """Records the sites before the scan, then hands the scan to `read_step` in place of running it.

    `read_step` returns stand-ins for what the scan returns.
    """

    def __init__(self, read_step: Callable[[ScanCall], tuple[Any, Any]]) -> None:
        super().__init__()
        self._read_step = read_step
        self.scanned = False
        self.fixed: dict[str, Any] = {}  # site: the distribution of a site given a value

    def on_sample(self, msg: dict[str, Any]) -> None:
        if self.scanned:
            raise DeclarationError(
                f"Site '{msg['name']}' comes after the scan. Move it into the step, or before the "
                "scan if it is a parameter."
            )
        if msg["value"] is None:
            super().on_sample(msg)
        elif msg["is_observed"]:
            self.fixed[msg["name"]] = msg["fn"]

    def on_control_flow(self, msg: dict[str, Any]) -> None:
        if msg["fn"] is not scan_wrapper:
            raise DeclarationError("NumPyro's cond cannot be read. Choose values with jnp.where.")
        step, carry, xs, length, reverse = msg["args"]
        if self.scanned:
            raise DeclarationError(
                f"The model has a second scan, over '{getattr(step, '__name__', step)}'. Merge the "
                "two into one step whose carry holds the states of both."
            )
        if reverse:
            raise DeclarationError("The scan runs in reverse. Reverse the data instead.")
        self.scanned = True
        given: dict[str, tuple[Any, bool]] = {}
        for handler, values in msg["kwargs"]["substitute_stack"]:
            if handler in ("condition", "substitute") and isinstance(values, dict):
                for name in values.keys() - self._names:
                    given[name] = values[name], handler == "condition"
        last, outputs = self._read_step(ScanCall(step, carry, xs, length, given))
        msg["value"] = (length, None, last), (PytreeTrace({}), outputs)


class ShapeRecorder(Messenger):
    """Runs a step on zeros to learn each sample site's shape."""

    def __init__(self) -> None:
        super().__init__()
        self.shapes: dict[str, tuple[int, ...]] = {}

    def process_message(self, msg: dict[str, Any]) -> None:
        msg["stop"] = True
        if msg["type"] == "sample":
            self.shapes[msg["name"]] = msg["fn"].shape(msg["kwargs"]["sample_shape"])
            msg["kwargs"]["rng_key"] = jax.random.key(0)


def _mask_of(distribution: dist.Distribution) -> Array:
    mask = jnp.asarray(True)
    while isinstance(
        distribution, dist.MaskedDistribution | dist.ExpandedDistribution | dist.Independent
    ):
        if isinstance(distribution, dist.MaskedDistribution):
            own = jnp.asarray(distribution._mask)
            mask &= own.reshape(own.shape + (1,) * distribution.event_dim)
        distribution = distribution.base_dist
    return mask


class _ReachedScanError(Exception):
    pass


class ParameterPass(Messenger):
    """Runs a model up to its scan, and shows outer handlers its parameters alone."""

    def __init__(self, names: list[str]) -> None:
        super().__init__()
        self._names = names
        self._has_hidden = False
        self.values: dict[str, Any] = {}

    def run(self, model: Callable[..., Any], /, *args: Any, **kwargs: Any) -> dict[str, Any]:
        with HANDLER_STACK, suppress(_ReachedScanError), self:
            model(*args, **kwargs)
        return self.values

    def process_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "control_flow":
            raise _ReachedScanError
        if msg["type"] == "sample" and msg["value"] is None and msg["name"] not in self._names:
            zeros = jnp.zeros(msg["fn"].shape(msg["kwargs"]["sample_shape"]))
            msg["value"] = zeros.astype(int) if msg["fn"].support.is_discrete else zeros
            msg["stop"] = self._has_hidden = True
        elif msg["type"] == "deterministic":  # after a hidden site, it may rest on those zeros
            msg["stop"] = self._has_hidden

    def postprocess_message(self, msg: dict[str, Any]) -> None:
        if msg["type"] == "param" or (msg["type"] == "sample" and msg["name"] in self._names):
            self.values[msg["name"]] = msg["value"]

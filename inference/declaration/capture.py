"""The NumPyro handlers that watch a model run. The one module that knows NumPyro's messages."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from threading import RLock
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from jax.extend import core
from numpyro import handlers
from numpyro.contrib.control_flow.scan import scan_wrapper
from numpyro.ops.pytree import PytreeTrace
from numpyro.primitives import _PYRO_STACK, Messenger

from cardiozoo.inference.declaration.graph import MARKS
from cardiozoo.inference.declaration.program import mark_site
from cardiozoo.inference.declaration.sites import (
    Observation,
    Site,
    describe_site,
    is_flat,
    mask_of,
    observation,
    over_events,
    value_passed_on,
)
from cardiozoo.inference.errors import DeclarationError

Message = dict[str, Any]
Role = Literal["latent", "data", "fixed", "param"]

HANDLER_STACK = RLock()
"""NumPyro has one stack of handlers for all threads. Hold this to run a model under any."""

row_p = core.Primitive("row")  # stands for the current step's row of a series
row_p.def_abstract_eval(lambda a, *, name: jax.core.ShapedArray(a.shape[1:], a.dtype))
MARKS.add(row_p)


@dataclass
class ScanCall:
    step: Callable[[Any, Any], tuple[Any, Any]]
    carry: Any
    xs: Any
    length: int | None
    givers: list[tuple[str, Any]]  # the outer handlers that give values, innermost first


class Wrapping(NamedTuple):
    """What the handlers round the scan did to one of its sites. Arrays have time first."""

    name: str
    mask: Any
    power: Any


def site_of(msg: Message) -> tuple[Site, dist.Distribution]:
    distribution, infer = msg["fn"], msg["infer"] or {}
    if extra := tuple(msg["kwargs"]["sample_shape"]):
        distribution = distribution.expand_by(extra)
    shape, is_given = distribution.shape(), msg["value"] is not None
    if is_given:
        shape = jnp.broadcast_shapes(shape, np.shape(msg["value"]))
    plates = ((f.name, f.dim - distribution.event_dim) for f in msg["cond_indep_stack"])
    site = replace(
        describe_site(msg["name"], distribution, shape, is_given),
        units=infer.get("units", ""),
        plates=tuple(sorted(plates, key=lambda plate: plate[1])),
        is_imputed=bool(infer.get("imputed")),
    )
    return site, distribution


def refuse_scaled(site: Site) -> DeclarationError:
    return DeclarationError(
        f"Site '{site.name}' is latent and scaled or subsampled, so it has no normalized density. "
        "Put handlers.scale round the observed sites alone, and remove subsample_size."
    )


def _power(msg: Message, distribution: dist.Distribution) -> Any:
    if msg["scale"] is None or (isinstance(msg["scale"], int | float) and msg["scale"] == 1):
        return None
    return over_events(msg["scale"], distribution.event_dim)


def as_array(value: Any) -> Any:
    return value if value is None or isinstance(value, jax.Array) else np.asarray(value)


class _Recorder(Messenger):
    """Marks every sample site in the trace under way, and hides it from outer handlers."""

    def __init__(self) -> None:
        super().__init__()
        self.sites: list[tuple[Site, Array]] = []
        self.deterministic: dict[str, Any] = {}
        self._names: set[str] = set()

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True
        if msg["type"] in ("sample", "deterministic"):
            if msg["name"] in self._names:
                raise DeclarationError(f"Two sites are named '{msg['name']}'. Rename one.")
            self._names.add(msg["name"])
        if handle := getattr(self, f"on_{msg['type']}", None):
            handle(msg)

    def on_deterministic(self, msg: Message) -> None:
        self.deterministic[msg["name"]] = msg["value"]

    def on_plate(self, msg: Message) -> None:
        if msg["value"] is None:
            raise DeclarationError(
                f"Plate '{msg['name']}' is subsampled, and the backend uses all the data. Remove "
                "subsample_size."
            )

    def on_prng_key(self, msg: Message) -> None:
        if msg["kwargs"]["rng_key"] is None:
            raise DeclarationError(
                "The model needs a random key of its own: for numpyro.prng_key, a param's initial "
                "value, or a site under handlers.block or uncondition. Declare each random "
                "quantity by a numpyro.sample that the backend can see, or fix its value."
            )


class StepRecorder(_Recorder):
    """Records one step. `fixed` names the sites whose values come from `handlers.substitute`."""

    def __init__(self, givers: list[tuple[str, Any]], length: int) -> None:
        super().__init__()
        self._givers, self._length = givers, length
        self.fixed: set[str] = set()
        self.messages: dict[str, Message] = {}

    def on_control_flow(self, msg: Message) -> None:
        raise DeclarationError(
            "The step holds another NumPyro scan or cond. Sample each site outside it, and choose "
            "between values with jnp.where."
        )

    def on_sample(self, msg: Message) -> None:
        for handler, source in self._givers:
            if (value := self._given(handler, source, msg)) is not None:
                msg["value"] = self._this_steps(as_array(value), msg, handler)
                msg["is_observed"] |= handler == "condition"
        site, distribution = site_of(msg)
        given, power = msg["value"], _power(msg, distribution)
        if given is None and power is not None:
            raise refuse_scaled(site)
        data = None if given is None else observation(site, distribution, given, power)
        self.sites.append((site, value := mark_site(site, distribution, data)))
        if data is None:
            msg["value"] = value
        elif msg["is_observed"]:
            msg["value"] = value_passed_on(site, data, value)
        else:
            self.fixed.add(site.name)
        self.messages[site.name] = msg | {"fn": distribution}

    def _given(self, handler: str, source: Any, msg: Message) -> Any:
        if handler == "replay":
            site = source.get(msg["name"], {})
            return None if msg["is_observed"] else site.get("value")
        if not callable(source):
            return source.get(msg["name"])
        index = row_p.bind(np.arange(self._length), name="")
        return source(msg | {"infer": msg["infer"] | {"_scan_current_index": index}})

    def _this_steps(self, value: Any, msg: Message, handler: str) -> Any:
        if np.ndim(value) <= len(msg["fn"].shape(msg["kwargs"]["sample_shape"])):
            return value
        count, name = len(value), msg["name"]
        if count > self._length or (count < self._length and handler != "condition"):
            raise DeclarationError(
                f"Site '{name}' is given {count} values for {self._length} steps. Give one a step; "
                "under handlers.condition, NaN or a shorter series marks missing data."
            )
        return row_p.bind(value.astype(float) if count < self._length else value, name=name)


class _Scanned(dist.Distribution):
    """Stands for a step's site over all steps, as the handlers round a scan see it."""


@dataclass
class OuterSite:
    site: Site
    role: Role
    is_scaled: bool = False


class ModelRecorder(_Recorder):
    """Records the sites outside the scan, and hands the scan to `read_step` in place of running it.

    `read_step` returns the scan's length, the step's recorder, and stand-ins for the scan's result.
    """

    def __init__(self, read_step: Callable[[ScanCall], Any], free_params: Any) -> None:
        super().__init__()
        self._read_step, self._free_params = read_step, free_params
        self._params: dict[str, Array] = {}
        self._sent: dict[str, Message] = {}
        self._is_scanned = False
        self.outer: dict[str, OuterSite] = {}
        self.wrappings: dict[str, Wrapping] = {}
        self.habits: list[Any] = []  # what, besides the trace, tells this model from another
        self.is_bare = True  # nothing but the scan's own arguments depends on its length

    def process_message(self, msg: Message) -> None:
        if "_scanned" in msg:
            msg["stop"] = True
            self._on_scanned(msg)
        else:
            self.is_bare &= not (self._is_scanned and msg["type"] == "sample")
            super().process_message(msg)

    def finish(self) -> None:
        if lost := sorted(self._sent.keys() - self.wrappings.keys()):
            raise DeclarationError(
                f"Site '{lost[0]}' of the step is hidden or replaced by a handler round the scan, "
                "such as handlers.block. Move that handler into the step, or remove it."
            )

    def on_sample(self, msg: Message) -> None:
        site, distribution = site_of(msg)
        power = _power(msg, distribution)
        if msg["value"] is None:
            site = replace(site, is_flat=True, kind="other") if is_flat(distribution) else site
            msg["value"] = value = mark_site(site, distribution, None)
            self.sites.append((site, value))
            self.outer[site.name] = OuterSite(site, "latent", power is not None)
            return
        mark_site(site, distribution, Observation(as_array(msg["value"]), None, power))  # type: ignore[arg-type]
        is_data = msg["is_observed"] and not self._is_conditioned(msg)
        self.outer[site.name] = OuterSite(site, "data" if is_data else "fixed")

    def on_param(self, msg: Message) -> None:
        name = msg["name"]
        if msg["value"] is not None:
            return
        if self._is_conditioned(msg, by_name=True):
            raise DeclarationError(
                f"'{name}' is a numpyro.param, which handlers.condition leaves at its initial "
                "value. Fix it with handlers.substitute."
            )
        if self._free_params is True or name in (self._free_params or ()):
            if name not in self._params:
                self._params[name] = self._mark_param(msg)
            msg["value"] = self._params[name]

    def on_control_flow(self, msg: Message) -> None:
        if msg["fn"] is not scan_wrapper:
            raise DeclarationError("NumPyro's cond cannot be read. Choose values with jnp.where.")
        step, carry, xs, length, reverse = msg["args"]
        if self._is_scanned:
            raise DeclarationError(
                f"The model has a second scan, over '{getattr(step, '__name__', step)}'. Merge the "
                "two into one step whose carry holds the states of both. To forecast, extend the "
                "first, with NaN as data."
            )
        if reverse:
            raise DeclarationError("The scan runs in reverse. Reverse the data instead.")
        self._is_scanned, givers = True, msg["kwargs"]["substitute_stack"]
        length, recorder, last, outputs = self._read_step(ScanCall(step, carry, xs, length, givers))
        around = [type(handler) for handler in self._inner_handlers()]
        self.habits += [*around, getattr(step, "__code__", type(step))]
        self.is_bare &= set(around) <= {handlers.condition, handlers.substitute}
        self.is_bare &= not any(callable(s) or recorder.messages.keys() & s for _, s in givers)
        for site, _ in recorder.sites:
            if set(around) <= {handlers.condition, handlers.substitute, handlers.reparam}:
                self.wrappings[site.name] = Wrapping(site.name, None, None)  # no density changes
            else:
                self._sent[site.name] = _over_time(site, recorder.messages[site.name], length)
        trace = {name: dict(sent) for name, sent in self._sent.items()}
        msg["value"] = (length, None, last), (PytreeTrace(trace), outputs)

    def _on_scanned(self, msg: Message) -> None:
        """NumPyro shows a step's sites to the outer handlers after the scan, stacked over time."""
        sent, layer = self._sent[name := msg["_scanned"]], msg["fn"]
        while isinstance(layer, dist.MaskedDistribution | dist.ExpandedDistribution):
            layer = layer.base_dist
        is_same = all(msg[key] is sent[key] for key in ("value", "is_observed"))
        if not is_same or layer is not sent["fn"]:
            return
        power = _power(msg, layer)
        shape = jnp.broadcast_shapes(msg["fn"].shape(), np.shape(power))
        if shape != layer.shape():
            raise DeclarationError(
                f"A mask or scale round the scan broadcasts site '{name}' from {layer.shape()} to "
                f"{shape}. Its axes must be time and then the site's batch axes."
            )
        mask = None if msg["fn"] is layer else mask_of(msg["fn"])
        self.wrappings[name] = Wrapping(msg["name"], mask, power)

    def _mark_param(self, msg: Message) -> Array:
        with handlers.seed(rng_seed=0):
            start = msg["fn"](*msg["args"], **msg["kwargs"])
        if start is None or isinstance(start, dict | list | tuple):
            raise DeclarationError(
                f"Param '{msg['name']}' is a tree of arrays. Declare each as a param of its own, "
                "or fix it with handlers.substitute."
            )
        prior = dist.Delta(jnp.asarray(start, float))
        site = replace(describe_site(msg["name"], prior, prior.shape(), False), family="param")
        self.outer[site.name] = OuterSite(site, "param")
        return mark_site(site, prior, None)

    def _inner_handlers(self) -> list[Any]:
        return _PYRO_STACK[_PYRO_STACK.index(self) + 1 :]

    def _is_conditioned(self, msg: Message, by_name: bool = False) -> bool:
        conditions = [h for h in self._inner_handlers() if isinstance(h, handlers.condition)]
        return any(
            (h.data or {}).get(msg["name"]) is not None
            or (h.condition_fn and not by_name and h.condition_fn(msg) is not None)
            for h in conditions
        )


def _over_time(site: Site, msg: Message, length: int) -> Message:
    shape, events = (length, *site.shape), msg["fn"].event_dim
    cut = len(shape) - events
    return {
        "type": "sample",
        "name": site.name,
        "fn": _Scanned(shape[:cut], shape[cut:]),
        "args": (),
        "kwargs": {"rng_key": None, "sample_shape": ()},
        "value": np.broadcast_to(np.nan, shape),
        "scale": None,
        "is_observed": msg["is_observed"],
        "intermediates": [],
        "cond_indep_stack": list(msg["cond_indep_stack"]),
        "infer": dict(msg["infer"]),
        "_control_flow_done": True,
        "_scanned": site.name,
    }

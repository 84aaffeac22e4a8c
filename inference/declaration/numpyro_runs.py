"""Runs of the untouched model by NumPyro itself, at values that the backend chooses."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from cardiozoo.inference.declaration.capture import HANDLER_STACK, Message, as_array, site_of
from cardiozoo.inference.declaration.sites import some_value
from cardiozoo.inference.declaration.survey import Survey
from cardiozoo.inference.speed.compiling import SOON, compiled

Giver = Callable[[Message], Any]


class _EnoughError(Exception):
    pass


class _Watcher(Messenger):
    """Keeps every message. A step's sites go by the names that they have inside the scan."""

    def __init__(self, survey: Survey, outside: Giver, inside: Any, steps: int | None) -> None:
        super().__init__()
        self._survey, self._outside, self._inside, self._steps = survey, outside, inside, steps
        self._inner_names = {w.name: name for name, w in survey.wrappings.items()}
        self._awaited = set(survey.wrappings)
        self.messages: dict[str, Message] = {}

    def process_message(self, msg: Message) -> None:
        msg["stop"] = True
        if msg["type"] == "control_flow":
            prepare_scan(self._survey, msg, self._inside, self._steps)
        elif msg["type"] in ("sample", "param") and msg["value"] is None:
            msg["value"] = self._outside(msg)

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] not in ("sample", "param", "deterministic"):
            return
        name: str = msg["name"]
        name = self._inner_names.get(name, name) if msg.get("_control_flow_done") else name
        self.messages[name] = msg
        self._awaited.discard(name)
        if self._steps and not self._awaited:  # what follows may need the whole length
            raise _EnoughError


def prepare_scan(survey: Survey, msg: Message, values: Any, steps: int | None = None) -> None:
    """Gives the step's sites `values`, and everything the types that NumPyro's scan insists on."""
    step, carry, xs, length, reverse = msg["args"]
    assert survey.step is not None
    leaves, tree = jax.tree.flatten(carry)
    types = [jax.dtypes.canonicalize_dtype(v.dtype) for v in survey.step.states]

    def typed(carry: Any) -> Any:
        return jax.tree.unflatten(tree, map(jnp.asarray, jax.tree.leaves(carry), types))

    def typed_step(carry: Any, x: Any) -> Any:
        carry, output = step(carry, x)
        return typed(carry), output

    def in_jax(source: Any) -> Any:
        def give(site: Message) -> Any:
            value = source(site) if callable(source) else source.get(site["name"])
            return None if value is None else jnp.asarray(as_array(value))

        return give

    xs = jax.tree.map(lambda x: as_array(x)[:steps], xs)
    msg["args"] = typed_step, typed(leaves), xs, steps or length, reverse
    givers = [*msg["kwargs"]["substitute_stack"], ("substitute", values)]
    msg["kwargs"]["substitute_stack"] = [(k, s if k == "replay" else in_jax(s)) for k, s in givers]


def _run(survey: Survey, key: Array, *watching: Any) -> dict[str, Message]:
    watcher = _Watcher(survey, *watching)
    with HANDLER_STACK, suppress(_EnoughError), watcher, handlers.seed(rng_seed=key):
        survey.call()
    return watcher.messages


def any_value(msg: Message) -> Any:
    """A value for a latent site that has none: another one for each site and step."""
    if msg["type"] != "sample" or msg["value"] is not None:
        return None
    shift = msg["infer"].get("_scan_current_index", 0) + sum(msg["name"].encode()) / 7
    return some_value(*site_of(msg), shift)


def run_at_a_point(survey: Survey, steps: int | None) -> dict[str, Message]:
    """The model's messages at some values of its latent sites; with `steps`, of so many steps."""
    return _run(survey, jax.random.key(0), any_value, any_value, steps)


def complete_draws(
    survey: Survey, names: tuple[str, ...], key: Array, draws: Mapping[str, Any]
) -> dict[str, np.ndarray]:
    """The sites in `names`, for each of the `draws` of the others, which lie on the first axis."""

    def one(key: Array, values: dict[str, Array]) -> dict[str, Array]:
        def outside(msg: Message) -> Any:
            outer = survey.sites.get(msg["name"])
            is_open = outer is not None and outer.site.can_sample
            return values.get(msg["name"], None if is_open else any_value(msg))

        inside = {name: v for name, v in values.items() if name in survey.wrappings}
        messages = _run(survey, key, outside, inside, None)
        drawn = [n for n in names if n not in survey.sites or survey.sites[n].site.can_sample]
        return {name: messages[name]["value"] for name in drawn}

    keys = jax.random.split(key, len(next(iter(draws.values()), [None])))
    return jax.device_get(compiled(jax.vmap(one), SOON)(keys, dict(draws)))

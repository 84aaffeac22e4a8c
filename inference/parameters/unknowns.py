"""Tells a model's parameters from its states, and shows NumPyro the parameters alone."""

from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

import jax
from jax import Array
from numpyro.primitives import Messenger

from cardiozoo.inference.declaration.capture import HANDLER_STACK, Message
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import Fold, fold
from cardiozoo.inference.declaration.numpyro_runs import any_value, prepare_scan
from cardiozoo.inference.declaration.reader import checked
from cardiozoo.inference.declaration.roles import start_parameters
from cardiozoo.inference.declaration.survey import Survey
from cardiozoo.inference.errors import DeclarationError

Answer = TypeVar("Answer")


def find_parameters(survey: Survey) -> Fold:
    """The fold whose parameters are all that the step shares, and those of the initial state."""
    found = fold(survey, frozenset(n for n, outer in survey.sites.items() if outer.role == "param"))
    return fold(survey, found.parameters | more) if (more := start_parameters(found)) else found


def names_of(found: Fold) -> tuple[str, ...]:
    return tuple(name for name in found.survey.sites if name in found.parameters)


def at_any_values(found: Fold, question: Callable[[Reading], Answer]) -> Answer:
    """The answer about a reading whose parameters stay abstract."""
    answers: list[Answer] = []
    types = {name: found.survey.value_of(name).aval for name in found.parameters}
    jax.eval_shape(lambda values: answers.append(question(checked(found, values))), types)
    return answers[0]


def require_continuous(found: Fold) -> None:
    if not found.parameters:
        raise DeclarationError(
            "The model has no free parameter. Sample one before the scan and use it in the step."
        )
    for name in names_of(found):
        if found.survey.sites[name].site.kind == "discrete":
            raise DeclarationError(
                f"Parameter '{name}' is discrete. Fix it, or put it in the carry as a state."
            )


def draw_parameters(found: Fold) -> dict[str, Array]:
    """Sample the parameters under the caller's handlers, with all that rests on them alone."""
    with HANDLER_STACK, suppress(_ShownAllError), (shown := _ParameterPass(found)):
        found.survey.call()
    return shown.values


class _ShownAllError(Exception):
    pass


class _ParameterPass(Messenger):
    """Runs the model as far as its last parameter. The states take any value, unseen."""

    def __init__(self, found: Fold) -> None:
        super().__init__()
        self._survey, self._parameters = found.survey, found.parameters
        results = {name: self._survey.value_of(name) for name in self._survey.sites}
        results |= self._survey.deterministic
        self._hidden = {name for name, var in results.items() if found.unknown_in([var])}
        self._awaited = results.keys() - self._hidden
        self.values: dict[str, Array] = {}

    def process_message(self, msg: Message) -> None:
        kind, name = msg["type"], msg.get("name")
        if kind == "control_flow" or msg.get("_control_flow_done") or name in self._hidden:
            if not self._awaited:
                raise _ShownAllError
            msg["stop"] = True
            if kind == "control_flow":
                prepare_scan(self._survey, msg, any_value)
                msg["kwargs"]["rng_key"] = jax.random.key(0)
            elif msg["value"] is None:
                msg["value"] = any_value(msg)
        elif kind == "sample" and msg["value"] is not None:  # so that NUTS leaves it alone
            msg["is_observed"] = True
        elif kind == "param":
            msg["stop"] = name not in self._parameters

    def postprocess_message(self, msg: Message) -> None:
        if msg["type"] in ("sample", "param", "deterministic") and "_control_flow_done" not in msg:
            self._awaited.discard(msg["name"])
            if msg["name"] in self._parameters:
                self.values[msg["name"]] = msg["value"]

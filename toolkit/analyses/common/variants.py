"""Lets an analysis run any declaration: the model names the arguments that it wants."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from cardiozoo.errors import InputError

Model = Callable[..., Any]


def resolve_model(model: Model | str | None, default: Model) -> Model:
    """`model` is a function, the name of a zoo entry, or None for the analysis's default."""
    from cardiozoo.models import ZOO

    if isinstance(model, str) and model in ZOO:
        return ZOO[model].model
    if model is not None and not callable(model):
        raise InputError(f"Unknown model {model!r}. Pass a function or one of: {', '.join(ZOO)}.")
    return model or default


def model_name(model: Model) -> str:
    return getattr(getattr(model, "func", model), "__name__", type(model).__name__)


def arguments_for(
    model: Model, offered: Mapping[str, Callable[[], Any]], default: Model
) -> dict[str, Any]:
    """Compute the offered arguments that `model` names; `**kwargs` stands for `default`'s.

    Keywords fixed with `functools.partial` are left alone.
    """
    parameters = inspect.signature(model).parameters
    wanted = set(parameters)
    if any(p.kind is p.VAR_KEYWORD for p in parameters.values()):
        wanted |= set(inspect.signature(default).parameters)
    for name, p in parameters.items():
        is_required = p.default is p.empty and p.kind not in (p.VAR_KEYWORD, p.VAR_POSITIONAL)
        if is_required and name not in offered:
            raise InputError(
                f"The model needs '{name}', which this analysis does not supply. Give it a "
                f"default, or use these: {', '.join(offered)}."
            )
    wanted -= set(getattr(model, "keywords", ()))
    return {name: compute() for name, compute in offered.items() if name in wanted}


def takes(model: Model, name: str) -> bool:
    """Whether the model names this argument."""
    return name in inspect.signature(model).parameters

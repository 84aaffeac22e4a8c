"""`describe`: what the backend sees in a model."""

from dataclasses import dataclass
from typing import Any

import jax
from numpyro import handlers

from cardiozoo.inference.declaration.reader import Model, parameter_sites, read
from cardiozoo.inference.declaration.structure import find_structure
from cardiozoo.inference.method import suitable_methods
from cardiozoo.inference.precision import float64


@dataclass(frozen=True)
class Description:
    """Names of a model's states and sites, by role. Print it for a table."""

    linear: tuple[str, ...]
    nonlinear: tuple[str, ...]
    discrete: tuple[str, ...]
    angles: tuple[str, ...]
    initial: tuple[str, ...]
    parameters: tuple[str, ...]
    noise: tuple[str, ...]
    observed: tuple[str, ...]
    deterministic: tuple[str, ...]
    methods: tuple[str, ...]
    reasons: dict[str, str]

    def __repr__(self) -> str:
        rows = {
            "linear states": self.linear,
            "nonlinear states": self.nonlinear,
            "discrete states": self.discrete,
            "angles": self.angles,
            "initial sites": self.initial,
            "parameters": self.parameters,
            "process noise": self.noise,
            "observed": self.observed,
            "deterministic": self.deterministic,
            "methods": self.methods,
        }
        lines = [f"{label:18}{', '.join(names)}" for label, names in rows.items() if names]
        lines += [f"'{name}' is nonlinear: {reason}" for name, reason in self.reasons.items()]
        return "\n".join(lines)


def describe(model: Model, /, *args: Any, **kwargs: Any) -> Description:
    """The structure of `model(*args, **kwargs)` with its parameters held fixed."""
    with float64():
        parameters = tuple(parameter_sites(model, *args, **kwargs))
        if parameters:
            model = handlers.substitute(model, substitute_fn=lambda s: _any_draw(s, parameters))
        declaration = read(model, *args, **kwargs).declaration
        structure = find_structure(declaration)
        return Description(
            linear=structure.linear,
            nonlinear=structure.nonlinear,
            discrete=structure.discrete,
            angles=tuple(v.name for v in declaration.states if v.is_angle),
            initial=tuple(site.name for site in declaration.initial.sites),
            parameters=parameters,
            noise=tuple(site.name for site in declaration.noise_sites),
            observed=tuple(site.name for site in declaration.observed_sites),
            deterministic=tuple(v.name for v in declaration.reports),
            methods=suitable_methods(declaration),
            reasons=structure.reasons,
        )


def _any_draw(site: dict[str, Any], names: tuple[str, ...]) -> Any:
    """Structure does not depend on a parameter's value, so any point of its support serves."""
    if site["type"] != "sample" or site["name"] not in names:
        return None
    prototype = jax.numpy.zeros(site["fn"].shape(site["kwargs"]["sample_shape"]))
    value = site["fn"].support.feasible_like(prototype)
    return value.astype(int) if site["fn"].support.is_discrete else value

"""`describe`: what the backend sees in a model."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.structure import find_structure
from cardiozoo.inference.declaration.survey import survey
from cardiozoo.inference.errors import DeclarationError
from cardiozoo.inference.method import suitable_methods
from cardiozoo.inference.parameters.evidence import plan
from cardiozoo.inference.parameters.unknowns import at_any_values, find_parameters, names_of
from cardiozoo.inference.precision import float64


@dataclass(frozen=True)
class Description:
    """Names of a model's states and sites, by role, as `describe` finds. Print it for a table.

    Args:
        linear, nonlinear, discrete: The states of each kind.
        angles: Those that are angles.
        initial, parameters, noise, observed, deterministic: The sites in each role.
        methods: The names of the methods that fit.
        reasons: Why each nonlinear state is so.
        only_in_draws: The sites that belong to no single step, and so have no moments.
        likelihood: What a Gaussian filter makes of the model, and why.

    Example:
        >>> "KalmanSmoother" in ci.describe(walk, y).methods
        True
    """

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
    only_in_draws: tuple[str, ...] = ()
    likelihood: str = ""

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
            "only in draws": self.only_in_draws,
            "methods": self.methods,
            "Gaussian filter": (self.likelihood,) if self.likelihood else (),
        }
        lines = [f"{label:18}{', '.join(names)}" for label, names in rows.items() if names]
        lines += [f"'{name}' is nonlinear: {reason}" for name, reason in self.reasons.items()]
        return "\n".join(lines)


def describe(model: Model, /, *args: Any, **kwargs: Any) -> Description:
    """The structure of `model(*args, **kwargs)` with its parameters held fixed.

    Args:
        model, args, kwargs: The model and its arguments.

    Returns:
        A `Description`.

    Example:
        >>> found = ci.describe(open_walk, y)
        >>> found.linear, found.parameters
        (('level',), ('drift',))
    """

    def description(reading: Reading) -> Description:
        declaration, outline = reading.declaration, reading.outline
        structure = find_structure(declaration)
        layers = {name for p in outline.placements.values() for name in [*p.layers, *p.head][1:]}

        def shown(names: Iterable[str]) -> tuple[str, ...]:
            return tuple(name for name in names if name not in outline.hidden | layers)

        return Description(
            linear=shown(structure.linear),
            nonlinear=shown(structure.nonlinear),
            discrete=shown(structure.discrete),
            angles=tuple(v.name for v in declaration.states if v.is_angle),
            initial=shown(site.name for site in declaration.initial.sites),
            parameters=names_of(found),
            noise=tuple(site.name for site in declaration.noise_sites),
            observed=shown(site.name for site in declaration.observed_sites),
            deterministic=shown(v.name for v in declaration.reports),
            methods=suitable_methods(reading),
            reasons={name: structure.reasons[name] for name in shown(structure.reasons)},
            only_in_draws=outline.only_in_draws,
            likelihood=_likelihood(model, reading) if declaration.observed_sites else "",
        )

    with float64():
        found = find_parameters(survey(model, args, kwargs))
        return at_any_values(found, description)


def _likelihood(model: Model, reading: Reading) -> str:
    try:
        method, job = plan(model, None, reading)
    except DeclarationError:
        return "unavailable"
    approximation = method._approximation(job.prepared)
    return f"approximate: {approximation}" if approximation else "exact"

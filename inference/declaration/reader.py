"""Reads a NumPyro model: surveys it, folds it into one step, and checks that against NumPyro."""

from typing import Any

from cardiozoo.inference.declaration.agreement import check_agreement
from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import Fold, fold
from cardiozoo.inference.declaration.masks import check_masks
from cardiozoo.inference.declaration.memory import remembered
from cardiozoo.inference.declaration.sites import PLAIN_NORMALS
from cardiozoo.inference.declaration.survey import Model, survey
from cardiozoo.inference.errors import DeclarationError

__all__ = ["Model", "checked", "read"]


def read(model: Model, /, *args: Any, **kwargs: Any) -> Reading:
    """Read `model(*args, **kwargs)`. Call it with 64-bit types enabled."""
    return remembered(_read_anew, model, args, kwargs)


def _read_anew(model: Model, args: Any, kwargs: Any) -> Reading:
    found = fold(survey(model, args, kwargs), frozenset())
    sites = [found.survey.sites[name].site for name in found.parameters]
    if sites and not found.survey.scan and all(site.family in PLAIN_NORMALS for site in sites):
        # With no carry to put it in, as `start` in `start + cumsum(noise)`.
        found = found if (kept := Fold(found.survey, frozenset(), found.parameters)).needs else kept
    if found.loops and (unfixed := [n for n in found.survey.sites if n in found.parameters]):
        raise DeclarationError(
            f"The step depends on {', '.join(map(repr, unfixed))}, sampled outside the scan: a "
            f"parameter. Fix it with numpyro.handlers.condition(model, {{'{unfixed[0]}': value}}), "
            "infer it through marginalize(model), or put it in the carry to track it as a state."
        )
    return checked(found, {})


def checked(found: Fold, values: dict[str, Any]) -> Reading:
    """The reading at these values of the parameters, if it means what NumPyro means."""
    reading = bind(found, values)
    check_agreement(found, reading)
    check_masks(reading)
    return reading

"""The zoo's models as Bayesian models: a prior for each parameter, about its passed value."""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import reduce, wraps
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import logit

from cardiozoo.models.adaptive import steady_fits
from cardiozoo.models.harmonic import HarmonicSettings


class Prior(NamedTuple):
    """The prior of a number or an array among a model's arguments.

    With v for the value passed there, the kinds are:

    - "scale": LogNormal(log v, spread)
    - "factor": v times one LogNormal(0, spread), for a level that is given sample by sample
    - "chance": logit-normal about v
    - "shift": Normal(v, spread × the size of the argument at `unit`)

    Args:
        place: The argument, or a field of one, such as "ecg_wave.noise".
        kind, spread: As above.
        unit: For a shift, the place of what scales it.

    Example:
        >>> prior = cm.Prior("period", "shift", 0.1, unit="period").distribution({"period": 0.8})
        >>> assert np.allclose([prior.mean, prior.variance**0.5], [0.8, 0.08])
    """

    place: str
    kind: Literal["scale", "factor", "chance", "shift"]
    spread: float
    unit: str = ""

    def distribution(self, arguments: Mapping[str, Any]) -> dist.Distribution:
        """The prior for one call of the model.

        Args:
            arguments: That call's, by name.

        Returns:
            A NumPyro distribution; for a "factor", that of the factor.
        """
        value = jnp.asarray(1.0 if self.kind == "factor" else _at(arguments, self.place), float)
        if self.kind == "shift":
            return dist.Normal(value, self.spread * jnp.abs(_at(arguments, self.unit))).to_event()
        if self.kind == "chance":
            odds = dist.Normal(logit(value), self.spread)
            return dist.TransformedDistribution(odds, dist.transforms.SigmoidTransform()).to_event()
        return dist.LogNormal(jnp.log(value), self.spread).to_event()


def _scales(spread: float, *names: str, within: str = "", prefix: str = "") -> dict[str, Prior]:
    return {prefix + name: Prior(within + name, "scale", spread) for name in names}


def _kernels(channel: str) -> dict[str, Prior]:
    wave, own = f"{channel}_wave.", f"{channel}_"
    return {
        own + "amplitude": Prior(wave + "amplitude", "shift", 0.2, wave + "amplitude"),
        own + "width": Prior(wave + "width", "scale", 0.1),
        own + "centre": Prior(wave + "centre", "shift", 0.2, wave + "width"),
    } | _scales(1.5, "drift", "noise", "variability", within=wave, prefix=own)


def _adaptive(channel: str, *levels: str) -> dict[str, Prior]:
    fit, own = f"{channel}_fit.", f"{channel}_"
    factors = {f"{own}{n}_factor": Prior(f"{fit}course.{n}", "factor", 0.5) for n in levels}
    return factors | _scales(0.5, "gain_sd", "shift_sd", within=fit, prefix=own)


_BEAT_TRAIN = {"typical_period": Prior("period", "scale", 0.1)} | _scales(0.5, "period_sd", "noise")
PRIORS: dict[str, dict[str, Prior]] = {
    "adaptive_ecg": _adaptive("ecg", "white", "noise", "detail")
    | _adaptive("abp", "white", "detail"),
    "kernel_ecg": _kernels("ecg"),
    "joint_ecg_abp": _kernels("ecg") | _kernels("abp"),
    "paired_ecg_abp": _kernels("ecg") | _kernels("abp"),
    "detail_levels": _scales(0.5, "reach") | {"change": Prior("change", "chance", 1.0)},
    "pulse_transit": _scales(0.5, "memory") | {"odd": Prior("odd", "chance", 1.0)},
    "beat_presence": {name: Prior(name, "chance", 1.0) for name in ("stops", "hides")},
    "atrial_rhythm": {name: Prior(name, "chance", 1.0) for name in ("change", "p_if_ectopic")},
    "timed_waves": _scales(1.0, "drift", "noise", "variability", within="waves.")
    | _scales(0.5, "bound_sd"),
    "drifting_kernel_ecg": _kernels("ecg"),
    "cued_segments": _scales(0.5, "durations", "cue_sd")
    | {name: Prior(name, "chance", 1.0) for name in ("p_absent", "t_absent")},
    "switching_waves": _scales(1.0, "drift", "noise", "variability", within="waves.")
    | _scales(0.3, "durations", within="waves."),
    "multi_harmonic": _scales(
        1.0,
        "noise_sd",
        "level_sd",
        "coefficient_sd",
        "frequency_sd",
        "phase_sd",
        within="settings.",
    ),
    "adaptive_beats": _BEAT_TRAIN
    | _scales(0.5, "gain_sd")
    | {"stray": Prior("stray", "chance", 1.0)},
    "bunch_bcg": _BEAT_TRAIN | _scales(0.5, "drift", "shift_sd"),
    "beat_sequence": _scales(0.5, "spread", "irregular_spread", within="rhythm.")
    | {name: Prior(f"rhythm.{name}", "chance", 1.5) for name in ("early", "odd", "early_odd")},
    "heart_size": _scales(0.2, "adult_bpm") | {"adult": Prior("adult", "chance", 1.5)},
    "counted_rate": _scales(0.5, "miscount", "upset_sd"),
    "point_process": _scales(1.0, "coefficient_sd", "spread_sd"),
    "rate_choice": _scales(0.5, "wander") | {"surge": Prior("surge", "chance", 1.0)},
    "steady_switch": _scales(0.5, "separation", "cue_sd")
    | {"change": Prior("change", "chance", 1.5)},
    "timed_intervals": _scales(1.0, "change"),
}


def _harmonic_defaults(arguments: Mapping[str, Any]) -> dict[str, Any]:
    return {"settings": arguments["settings"] or HarmonicSettings.kim(fs=arguments["fs"])}


def _adaptive_defaults(arguments: Mapping[str, Any]) -> dict[str, Any]:
    fits = steady_fits(*map(arguments.get, ("ecg", "abp", "ecg_fit", "abp_fit", "fs", "length")))
    return dict(zip(("ecg_fit", "abp_fit"), fits, strict=True))


_IN_PLACE_OF_NONE = {"multi_harmonic": _harmonic_defaults, "adaptive_ecg": _adaptive_defaults}


def with_priors(
    model: Callable[..., None],
    learn: Iterable[str] | None = None,
    priors: Mapping[str, Prior | dist.Distribution] | None = None,
) -> Callable[..., None]:
    """A model with its parameters sampled.

    Args:
        model: A zoo model, or any other if `priors` are given.
        learn: The names of the parameters to sample; by default all.
        priors: Adds to a zoo model's own `PRIORS` or replaces some, each with a `Prior` or a
            distribution. A new name that has a distribution is that of an argument.

    Returns:
        A model that takes the same arguments, which centre the priors. A level that is passed as
        zero stays zero.

    Example:
        >>> model = cm.with_priors(cm.timed_intervals)
        >>> intervals = 0.8 + np.random.default_rng(0).normal(0, 0.01, 200).cumsum()
        >>> assert abs(ci.fit_parameters(model, intervals)["change"] - 0.01) < 0.002
    """
    name = getattr(getattr(model, "func", model), "__name__", "")
    table, chosen = dict(PRIORS.get(name, {})), {}
    for site, own in (priors or {}).items():
        if not isinstance(own, Prior):
            chosen[site], own = own, table.get(site, Prior(site, "shift", 0.0))
        table[site] = own
    if not table:
        raise ValueError(f"'{name}' is not one of {', '.join(PRIORS)}. Pass its priors=.")
    wanted = list(table if learn is None else [learn] if isinstance(learn, str) else learn)
    if unknown := [own for own in wanted if own not in table]:
        raise ValueError(f"'{unknown[0]}' has no prior. These have: {', '.join(table)}.")

    @wraps(model, updated=())
    def bayesian(*args: Any, **kwargs: Any) -> None:
        bound = inspect.signature(model).bind(*args, **kwargs)
        bound.apply_defaults()
        given = bound.arguments | _IN_PLACE_OF_NONE.get(name, lambda _: {})(bound.arguments)
        arguments: Any = given
        for site in wanted:
            if (prior := table[site]).place.partition(".")[0] not in given:
                raise ValueError(
                    f"The model has no argument '{prior.place}' for '{site}' to replace."
                )
            if _is_absent(centre := _at(given, prior.place), prior):
                continue
            value = numpyro.sample(site, chosen.get(site) or prior.distribution(given))
            value = value * centre if prior.kind == "factor" else value
            arguments = _replaced(arguments, prior.place.split("."), value)
        bound.arguments = arguments
        model(*bound.args, **bound.kwargs)

    return bayesian


def _is_absent(centre: Any, prior: Prior) -> bool:
    is_number = centre is not None and not isinstance(centre, jax.core.Tracer)
    return centre is None or (is_number and prior.kind != "shift" and not np.any(centre))


def _at(arguments: Mapping[str, Any], place: str) -> Any:
    first, *fields = place.split(".")
    return reduce(
        lambda item, f: None if item is None else getattr(item, f), fields, arguments[first]
    )


def _replaced(item: Any, fields: list[str], value: Any) -> Any:
    if not fields:
        return value
    if isinstance(item, dict):
        return item | {fields[0]: _replaced(item[fields[0]], fields[1:], value)}
    change = {fields[0]: _replaced(getattr(item, fields[0]), fields[1:], value)}
    return (
        item._replace(**change)
        if hasattr(item, "_replace")
        else dataclasses.replace(item, **change)
    )

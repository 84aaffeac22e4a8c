"""`marginalize`: a NumPyro model over the parameters alone."""

import warnings
from collections.abc import Iterator
from functools import wraps
from typing import Any, NamedTuple

import numpyro
from jax import Array

from cardiozoo.inference.declaration.binding import bind
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.fold import Fold, fold
from cardiozoo.inference.declaration.reader import Model
from cardiozoo.inference.declaration.survey import survey
from cardiozoo.inference.errors import DeclarationError, UnsupportedModelError
from cardiozoo.inference.laplace.smoother import LaplaceSmoother
from cardiozoo.inference.method import Method, as_key
from cardiozoo.inference.parameters.evidence import (
    MethodFactory,
    job_evidence,
    plan,
    require_gaussian,
    warn_if_approximate,
)
from cardiozoo.inference.parameters.unknowns import (
    at_any_values,
    draw_parameters,
    find_parameters,
    names_of,
    require_continuous,
)
from cardiozoo.inference.parameters.widening import in_float64
from cardiozoo.inference.precision import float64


def marginalize(model: Model, method: MethodFactory | None = None) -> Model:
    """The model with its states integrated out, for NumPyro's NUTS and SVI.

    Args:
        model: One with parameters.
        method: `KalmanFilter`, `SwitchingKalmanFilter` or `LaplaceSmoother`; by default the first
            that fits. Where it is not exact, an `ApproximationWarning` says why.

    Returns:
        A model of the parameters alone, which takes the same arguments. Its likelihood is computed
        in float64 whatever JAX's setting, and has first derivatives.

    Example:
        >>> kernel = NUTS(ci.marginalize(open_walk))
        >>> mcmc = MCMC(kernel, num_warmup=100, num_samples=200, progress_bar=False)
        >>> mcmc.run(jax.random.key(0), y)
        >>> assert abs(mcmc.get_samples()["drift"].mean() - 0.3) < 0.12
    """
    require_gaussian(model, method, "marginalize")

    @wraps(model, updated=())
    def marginal(*args: Any, **kwargs: Any) -> None:
        likelihood = find_likelihood(model, method, args, kwargs)
        values = draw_parameters(likelihood.fold)
        numpyro.factor("log_evidence", in_float64(lambda: likelihood(values)))

    return marginal


class Likelihood(NamedTuple):
    """Of the parameters of `fold`, with everything else integrated out by `method`."""

    fold: Fold
    method: Method
    approximation: str | None

    def __call__(self, values: dict[str, Array]) -> Array:
        job = self.method._job(bind(self.fold, values))
        return job_evidence(self.method, job, as_key(0))


def find_likelihood(
    model: Model, method: MethodFactory | None, args: Any, kwargs: Any
) -> Likelihood:
    """Integrates out as much as the method can. The rest joins the parameters."""
    with float64():
        usual = find_parameters(survey(model, args, kwargs, True))
        try:
            best = best_likelihood(model, method, usual, not _is_laplace(model, method))
        except UnsupportedModelError as error:
            try:
                best = best_likelihood(model, method or LaplaceSmoother, usual, False)
            except DeclarationError:
                raise UnsupportedModelError(
                    f"{error} Auto and ParticleMarginalMH infer parameters with those."
                ) from None
    require_continuous(best.fold)
    warn_if_approximate(best.method, best.approximation)
    if series := [name for name in names_of(best.fold) if _is_a_series(usual, name)]:
        warnings.warn(
            f"No Gaussian filter can integrate out '{series[0]}', so it stays a parameter with one "
            "value a step. Sample it by NUTS: a mode over so many values is a poor estimate.",
            stacklevel=2,
        )
    return best


def best_likelihood(
    model: Model, method: MethodFactory | None, usual: Fold, with_series: bool = True
) -> Likelihood:
    """With the fewest parameters, unless making a series one turns it from approximate to exact."""

    def attempt(found: Fold) -> Likelihood:
        def question(reading: Reading) -> Likelihood:
            chosen, job = plan(model, method, reading)
            return Likelihood(found, chosen, chosen._approximation(job.prepared))

        return at_any_values(found, question)

    errors, best = [], None
    for found in _wider_folds(usual):
        has_series = bool(found.parameters & set(usual.series))
        if (has_series and not with_series) or (best and not (best.approximation and has_series)):
            continue
        try:
            offered = attempt(found)
        except DeclarationError as error:
            errors.append(error)
            continue
        best = offered if best is None or not offered.approximation else best
    if best is None:
        raise errors[0]
    return best


def _is_laplace(model: Model, method: MethodFactory | None) -> bool:
    return method is not None and isinstance(method(model), LaplaceSmoother)


def _is_a_series(usual: Fold, name: str) -> bool:
    outer = usual.survey.sites[name]
    is_long = outer.role == "latent" and max(outer.site.shape, default=0) >= max(usual.length, 30)
    return is_long or name in usual.series


def _wider_folds(usual: Fold) -> Iterator[Fold]:
    """With ever more of the initial sites as parameters, and then with the noise drawn up front."""
    sites = {name: usual.survey.sites[name].site for name in (*usual.initial, *usual.series)}
    starts = frozenset(name for name in usual.initial if sites[name].kind != "discrete")
    other = frozenset(name for name in starts if not sites[name].has_gaussian_form)
    proper = frozenset(name for name in other if not sites[name].is_flat)
    series = frozenset(n for n in usual.series if usual.survey.scan and sites[n].kind != "discrete")
    odd = frozenset(name for name in series if not sites[name].has_gaussian_form)
    yield usual
    for more in dict.fromkeys([proper, other, starts, odd | proper, series | proper]):
        if more:
            yield fold(usual.survey, usual.parameters | more)

"""`summary`: what a result shows of its own reliability, in plain words."""

import json
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cardiozoo.diagnostics.innovations import channels, moment_checks

_UNLIKELY = 1e-3
_UNCHECKED = (
    "The fit to the data was not checked, as this method gives no prediction errors. Fix the "
    "parameters with numpyro.handlers.condition and run a filter, or check posterior_predictive."
)
Finding = tuple[str, str]
_ADVICE = {
    "approximate likelihood": (
        "Its evidence and bands may be off. ParticleFilter and MarginalizedParticleFilter converge "
        "to the exact ones."
    ),
    "linearized moments": "Take them from draws, with num_draws=.",
    "sites without moments": "Ask for draws, with num_draws=.",
    "weight collapse": "Try more particles, MarginalizedParticleFilter, or heavier-tailed noise.",
    "path degeneracy": (
        "Their spread there is too small. Try more chains or particles, or give every state noise "
        "of its own, which allows backward sampling."
    ),
    "correlated innovations": (
        "The model misses some structure. Try another state, or refit the process noise."
    ),
    "mis-scaled innovations": (
        "Below 1, bands tend to be too wide; above 1, too narrow. Try refitting the noise levels."
    ),
    "uneven importance weights": (
        "The draws were left unweighted. Try a larger num_particles, or ParticleGibbs."
    ),
    "unreliable draws": "",
    "lost lock": "Look at the signal there. Try more particles, or more process noise.",
}


@dataclass(frozen=True)
class Summary:
    """What `summary` found. Print it to read it.

    Args:
        headline: The method, and its log evidence if it has one.
        warnings: For each kind of trouble found, what was seen and what to try.
        unchecked: What the result gave no means to check.

    Example:
        >>> cd.summary(exact()).warnings
        {}
    """

    headline: str
    warnings: dict[str, str]
    unchecked: str = ""

    def __repr__(self) -> str:
        lines = [f"- {kind}: {message}" for kind, message in self.warnings.items()]
        return "\n".join([self.headline, *(lines or ["No warnings."]), self.unchecked]).strip()


def summary(result: xr.DataTree) -> Summary:
    """Look for approximations, poor chains or weights, poor innovations and lost lock.

    Args:
        result: That of any method or analysis.

    Returns:
        A `Summary`.

    Example:
        >>> list(cd.summary(ci.KalmanSmoother(walk).run(0, y, drift=0.001)).warnings)
        ['correlated innovations', 'mis-scaled innovations']
    """
    headline = str(result.attrs.get("method") or result.attrs.get("analysis", "result"))
    if "log_evidence" in result.attrs:
        headline += f", log evidence {result.attrs['log_evidence']:.2f}"
    warnings: dict[str, str] = {}
    for check in (_approximations, _draws, _weights, _paths, _innovations, _lock):
        for kind, message in check(result):
            warnings[kind] = f"{warnings.get(kind, '')} {message}".strip()
    advised = {kind: f"{seen} {_ADVICE[kind]}".strip() for kind, seen in warnings.items()}
    is_unchecked = "posterior" in result.children and "method" in result.attrs
    return Summary(headline, advised, _UNCHECKED * (is_unchecked and not any(channels(result))))


def _statistic(result: xr.DataTree, name: str) -> np.ndarray | None:
    """(runs, time)."""
    stats = result.children.get("sample_stats")
    return (
        np.atleast_2d(stats.dataset[name].values) if stats is not None and name in stats else None
    )


def _approximations(result: xr.DataTree) -> Iterator[Finding]:
    if reason := result.attrs.get("approximation"):
        yield "approximate likelihood", f"The method is not exact here: {reason}."
    elif "filtered" in result.children:
        variables = result["filtered"].dataset.data_vars.items()
        names = [
            n for n, v in variables if "approximation" in v.attrs and not str(n).endswith("_sd")
        ]
        if names:
            yield "linearized moments", f"The mean and sd of {_listed(names)} are approximate."
    if "only_in_draws" in result.attrs and "posterior" not in result.children:
        names = json.loads(result.attrs["only_in_draws"])
        yield "sites without moments", f"No single time step holds {_listed(names)}."


def _draws(result: xr.DataTree) -> Iterator[Finding]:
    if doubts := result.attrs.get("doubts"):
        yield "unreliable draws", doubts
    if not result.attrs.get("is_corrected", True):
        k, share = result.attrs["pareto_k"], result.attrs["weight_share"]
        yield "uneven importance weights", f"Pareto k is {k:.2f}, and {share:.0%} of them count."


def _listed(names: list[Any]) -> str:
    return ", ".join(map(repr, names))


def _weights(result: xr.DataTree) -> Iterator[Finding]:
    if (ess := _statistic(result, "ess")) is None:
        return
    particles = json.loads(result.attrs.get("options", "{}")).get("num_particles", ess.max())
    collapsed = ess < min(3, 0.1 * particles)
    if (share := collapsed.mean()) > 0.01:
        first = collapsed.any(0).argmax()
        yield (
            "weight collapse",
            (
                f"At {share:.0%} of the steps, first at step {first}, "
                "fewer than 3 particles carry the weight."
            ),
        )


def _paths(result: xr.DataTree) -> Iterator[Finding]:
    if (ancestors := _statistic(result, "distinct_ancestors")) is None:
        return
    if (share := np.mean(ancestors < np.clip(ancestors.max(), 2, 3))) > 0.1:
        yield (
            "path degeneracy",
            f"Over {share:.0%} of the series the drawn paths share one or two ancestors.",
        )


def _innovations(result: xr.DataTree) -> Iterator[Finding]:
    for name, values in channels(result):
        row = moment_checks(values)
        errors, correlation = f"Prediction errors of '{name}'", row["autocorrelation"]
        if row["white_p"] < _UNLIKELY and abs(correlation) > 0.1:
            yield (
                "correlated innovations",
                f"{errors} have an autocorrelation of {correlation:.2f}.",
            )
        if row["scale_p"] < _UNLIKELY and not 0.8 < row["sd"] < 1.25:
            yield (
                "mis-scaled innovations",
                f"{errors} are {row['sd']:.2g} times their expected size.",
            )


def _lock(result: xr.DataTree) -> Iterator[Finding]:
    if "rate" in result.children and "locked" in result["rate"]:
        if (share := 1 - float(result["rate"].dataset["locked"].mean())) > 0.05:
            yield "lost lock", f"The rate is not locked for {share:.0%} of the time."
    elif (increments := _statistic(result, "log_evidence_increment")) is not None:
        size = max(20, increments.shape[1] // 50)
        blocks = increments[:, : increments.shape[1] // size * size].reshape(
            len(increments), -1, size
        )
        if blocks.shape[1] < 4:
            return
        # Medians ignore lone outliers, and a step with no data scores exactly zero.
        typical = np.ma.median(np.ma.masked_equal(blocks, 0), axis=2)
        lost = np.ma.filled(
            typical < np.ma.median(typical[:, : 1 + blocks.shape[1] // 4]) - 3, False
        )
        if lost.sum(1).max() >= 2:
            first = size * lost.any(0).argmax()
            yield (
                "lost lock",
                (
                    f"Predictions are far worse than at the start for {lost.mean():.0%} "
                    f"of the series, from about step {first}."
                ),
            )

"""The Monte Carlo error of the evidence, and model comparison by predictive score."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr


def evidence_error(results: xr.DataTree | Sequence[xr.DataTree]) -> float:
    """The Monte Carlo error of the log evidence.

    Args:
        results: A result with several chains, or those of several seeds.

    Returns:
        The standard error of their pooled log evidence.

    Example:
        >>> fit = ci.ParticleFilter(walk, num_chains=8).run(0, y)
        >>> miss = fit.attrs["log_evidence"] - exact().attrs["log_evidence"]
        >>> assert abs(miss) < 4 * cd.evidence_error(fit) < 1
    """
    if isinstance(results, xr.DataTree) and "log_evidence_se" in results.attrs:
        return float(results.attrs["log_evidence_se"])
    trees = [results] if isinstance(results, xr.DataTree) else results
    totals = np.concatenate([_totals(tree) for tree in trees])
    if len(totals) < 2:
        raise ValueError("One run shows no Monte Carlo error. Use num_chains=4, or several seeds.")
    # A jackknife, which stays large when one run carries the whole average.
    without = [np.logaddexp.reduce(np.delete(totals, run)) for run in range(len(totals))]
    return float(np.sqrt((len(totals) - 1) * np.var(without)))


def compare(results: Mapping[str, xr.DataTree], *, start: int = 0) -> pd.DataFrame:
    """Models of the same data, best first, by their log evidence.

    That is the sum of one-step predictive log densities, not a leave-one-out score. From `SMC2`,
    `ParticleGibbs` and `Auto` it has the parameters integrated out.

    Args:
        results: Two or more, by name.
        start: Leaves out so many first steps, where priors weigh most.

    Returns:
        A table with each `score` and its `difference` from the best. `se` and `difference_se` allow
        for correlation in time, and need the steps' own terms; `mc_se` is the Monte Carlo error.

    Example:
        >>> loose = ci.KalmanSmoother(walk).run(0, y, drift=3.0)
        >>> list(cd.compare({"loose": loose, "true": exact()}).index)
        ['true', 'loose']
    """
    if len(results) < 2:
        raise ValueError("Pass at least two results, as {name: result}.")
    _require_same_data(results)
    terms = {name: _terms(result, start) for name, result in results.items()}
    best = max(terms.values(), key=np.sum)
    rows = {
        name: {
            "score": own.sum(),
            "se": _standard_error(own),
            "difference": own.sum() - best.sum(),
            "difference_se": _standard_error(own - best) if len(own) == len(best) else np.nan,
            "mc_se": _monte_carlo_error(result, start),
        }
        for (name, own), result in zip(terms.items(), results.values(), strict=True)
    }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("score", ascending=False)


def leave_future_out(result: xr.DataTree, *, start: int = 0, horizon: int = 1) -> xr.Dataset:
    """The log density of the next steps given all before them.

    From `SMC2` the parameters too are learned from the past alone, so no model need be refitted.

    Args:
        result: One with each step's term of the evidence.
        start, horizon: The first step to predict, and how many to predict at a time.

    Returns:
        A `score` for each first step, and their sum `elpd` with its `se`.

    Example:
        >>> assert np.isclose(cd.leave_future_out(exact())["elpd"], exact().attrs["log_evidence"])
    """
    terms = _pooled(_increments(result))
    if not (horizon >= 1 and 0 <= start <= len(terms) - horizon):
        raise ValueError(
            f"Need horizon >= 1 and 0 <= start <= {len(terms)} - horizon; got {horizon}, {start}."
        )
    scores = np.convolve(terms[start:], np.ones(horizon), "valid")
    times = result["sample_stats"].dataset["time"][start : start + len(scores)]
    error = horizon * _standard_error(terms[start:])
    return xr.Dataset({"score": ("time", scores), "elpd": scores.sum(), "se": error}, times.coords)


def _has_increments(result: xr.DataTree) -> bool:
    return "log_evidence_increment" in result.children.get("sample_stats", ())


def _totals(result: xr.DataTree) -> np.ndarray:
    """Of each independent run."""
    if _has_increments(result) or "log_evidence" not in result.attrs:
        return _increments(result).sum(1)
    return np.array([result.attrs["log_evidence"]])


def _terms(result: xr.DataTree, start: int) -> np.ndarray:
    """Of each step; or the total alone, if that is all the result has."""
    if _has_increments(result) or start:
        return leave_future_out(result, start=start)["score"].values
    return _totals(result)


def _monte_carlo_error(result: xr.DataTree, start: int) -> float:
    if not _has_increments(result):
        return float(result.attrs.get("log_evidence_se", np.nan))
    if len(increments := _increments(result)) < 2:
        return np.nan
    later = increments[:, start:].sum(1)
    return float(later.std(ddof=1) / np.sqrt(len(later))) if start else evidence_error(result)


def _increments(result: xr.DataTree) -> np.ndarray:
    """(runs, time)."""
    if not _has_increments(result):
        lacks = "no evidence for single steps" if "log_evidence" in result.attrs else "no evidence"
        raise ValueError(
            f"This result ({result.attrs.get('method')}) has {lacks}. Use SMC2, or for fixed "
            "parameters a Kalman method, ParticleFilter or MarginalizedParticleFilter."
        )
    increments = result["sample_stats"].dataset["log_evidence_increment"]
    return np.atleast_2d(increments.transpose(..., "time").values)


def _pooled(increments: np.ndarray) -> np.ndarray:
    evidence = np.logaddexp.reduce(increments.cumsum(1), axis=0) - np.log(len(increments))
    return np.diff(evidence, prepend=0)


def _standard_error(terms: np.ndarray) -> float:
    """Of the sum, by batch means."""
    if len(terms) < 2:
        return np.nan
    batches = np.array(
        [part.sum() for part in np.array_split(terms - terms.mean(), int(np.sqrt(len(terms))) + 1)]
    )
    return float(np.sqrt(len(batches) * batches.var(ddof=1)))


def _require_same_data(results: Mapping[str, xr.DataTree]) -> None:
    def seen(result: xr.DataTree) -> np.ndarray:
        values = np.concatenate(
            [v.values.ravel() for v in result["observed_data"].dataset.values()]
        )
        return np.sort(values[np.isfinite(values)])

    (first, data), *others = ((name, seen(result)) for name, result in results.items())
    for name, own in others:
        if own.shape != data.shape or not np.allclose(own, data, rtol=1e-6, atol=0):
            raise ValueError(
                f"'{first}' and '{name}' saw different data, so scores do not compare."
            )

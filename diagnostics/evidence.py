"""The Monte Carlo error of the evidence, and model comparison by predictive score."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr


def evidence_error(results: xr.DataTree | Sequence[xr.DataTree]) -> float:
    """The standard error of the pooled log evidence, from independent chains or runs."""
    trees = [results] if isinstance(results, xr.DataTree) else results
    totals = np.concatenate([_increments(tree).sum(1) for tree in trees])
    if len(totals) < 2:
        raise ValueError("One run shows no Monte Carlo error. Use num_chains=4, or several seeds.")
    # A jackknife, which stays large when one run carries the whole average.
    without = [np.logaddexp.reduce(np.delete(totals, run)) for run in range(len(totals))]
    return float(np.sqrt((len(totals) - 1) * np.var(without)))


def compare(results: Mapping[str, xr.DataTree]) -> pd.DataFrame:
    """Models of the same data, best first, by the sum of one-step predictive log densities.

    That sum is the log evidence, not a leave-one-out score. `difference` is from the best model,
    and `difference_se` allows for correlation in time. `mc_se` needs several chains.
    """
    if len(results) < 2:
        raise ValueError("Pass at least two results, as {name: result}.")
    _require_same_data(results)
    terms = {name: _pooled(_increments(result)) for name, result in results.items()}
    best = max(terms.values(), key=np.sum)
    rows = {
        name: {
            "score": own.sum(),
            "se": _standard_error(own),
            "difference": (own - best).sum(),
            "difference_se": _standard_error(own - best),
            "mc_se": evidence_error(result) if len(_increments(result)) > 1 else np.nan,
        }
        for (name, own), result in zip(terms.items(), results.values(), strict=True)
    }
    return pd.DataFrame.from_dict(rows, orient="index").sort_values("score", ascending=False)


def _increments(result: xr.DataTree) -> np.ndarray:
    """(runs, time)."""
    stats = result.children.get("sample_stats")
    if stats is None or "log_evidence_increment" not in stats:
        raise ValueError(
            f"This result ({result.attrs.get('method')}) has no evidence. Use a Kalman method, "
            "ParticleFilter or MarginalizedParticleFilter."
        )
    return np.atleast_2d(stats.dataset["log_evidence_increment"].transpose(..., "time").values)


def _pooled(increments: np.ndarray) -> np.ndarray:
    evidence = np.logaddexp.reduce(increments.cumsum(1), axis=0) - np.log(len(increments))
    return np.diff(evidence, prepend=0)


def _standard_error(terms: np.ndarray) -> float:
    """Of the sum, by batch means."""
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

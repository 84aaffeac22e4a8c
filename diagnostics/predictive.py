"""Prior and posterior predictive checks."""

import numpy as np
import pandas as pd
import xarray as xr


def predictive_checks(result: xr.DataTree) -> pd.DataFrame:
    """Statistics of each observed site beside the same of its replicas, posterior or else prior.

    Args:
        result: One with draws, or that of `prior_predictive`.

    Returns:
        A row for each site and statistic, with its `observed` value. `low` and `high` hold 95% of
        the replicas' values, and `p_value` is twice the smaller share of them on either side of the
        data's. A small one says that the model rarely makes such data.

    Example:
        >>> checks = cd.predictive_checks(ci.prior_predictive(walk, 0, y + 50))
        >>> assert checks.loc[("y", "mean"), "p_value"] < 0.01 < checks.loc[("y", "sd"), "p_value"]
    """
    if result.attrs.get("method") == "forecast":
        raise ValueError("A forecast replicates no observed data. Check the fit that it came from.")
    replicas, seen, rows = (
        result[predictive_group(result)].dataset,
        result["observed_data"].dataset,
        {},
    )
    for name in (name for name in replicas.data_vars if name in seen):
        order = sorted(seen[name].dims, key=lambda dim: not str(dim).endswith("time"))
        data = np.atleast_1d(seen[name].transpose(*order).values)
        drawn = replicas[name].transpose("chain", "draw", *order).values.reshape(-1, *data.shape)
        if not np.isfinite(data).any():
            continue
        table = pd.DataFrame([_statistics(np.where(np.isnan(data), np.nan, own)) for own in drawn])
        for statistic, value in _statistics(data).items():
            if len(own := table[statistic].dropna()) and np.isfinite(value):
                share = min((own <= value).mean(), (own >= value).mean())
                low, high = np.quantile(own, [0.025, 0.975], method="nearest")
                rows[name, statistic] = value, low, high, min(2 * share, 1.0)
    if not rows:
        raise ValueError("The result has no data that were both observed and replicated.")
    index = pd.MultiIndex.from_tuples(rows, names=["site", "statistic"])
    return pd.DataFrame(rows.values(), index, ["observed", "low", "high", "p_value"])


def predictive_group(result: xr.DataTree) -> str:
    for name in ("posterior_predictive", "prior_predictive"):
        if name in result.children:
            return name
    raise ValueError("The result has no replicas. Use prior_predictive, Auto, or num_draws=...")


def _statistics(values: np.ndarray) -> dict[str, float]:
    with np.errstate(all="ignore"):
        known = values[~np.isnan(values)]
        if not known.size:
            return {}
        centred = np.nan_to_num(values - known.mean())
        return {
            "mean": known.mean(),
            "sd": known.std(),
            "least": known.min(),
            "greatest": known.max(),
            "autocorrelation": (centred[1:] * centred[:-1]).sum() / (centred**2).sum(),
        }

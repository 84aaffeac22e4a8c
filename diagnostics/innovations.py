"""Checks on one-step prediction errors: white and standard normal under the true model."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy
import xarray as xr
from scipy import special


def innovation_checks(result: xr.DataTree, lags: int = 10) -> pd.DataFrame:
    """Tests of each channel's innovations. A small p-value speaks against the model.

    Args:
        result: That of a Kalman or switching method, or of an unbiased particle filter.
        lags: How many autocorrelations to test.

    Returns:
        A row for each channel. `sd` should be 1 (`scale_p`), the largest `autocorrelation` 0
        (`white_p`, by Ljung and Box), and the PIT values uniform (`pit_p`, by Kolmogorov and
        Smirnov).

    Example:
        >>> stiff = ci.KalmanSmoother(walk).run(0, y, drift=0.001)
        >>> wrong, right = (cd.innovation_checks(own)["white_p"].item() for own in (stiff, exact()))
        >>> assert wrong < 0.01 < right
    """
    rows = {
        name: moment_checks(errors, lags)
        | {"pit_p": scipy.stats.kstest(errors[np.isfinite(errors)], "norm").pvalue}
        for name, errors in channels(result)
    }
    if not rows:
        raise ValueError(_NO_INNOVATIONS)
    return pd.DataFrame.from_dict(rows, orient="index")


def pit(result: xr.DataTree) -> xr.Dataset:
    """Where each datum fell in its one-step predictive distribution.

    Args:
        result: As for `innovation_checks`.

    Returns:
        For each observed site, values from 0 to 1; NaN where the datum is missing.

    Example:
        >>> assert np.isclose(cd.pit(exact())["y"][0], dist.Normal(0, 2.09**0.5).cdf(y[0]))
    """
    if not (found := _innovations(result)):
        raise ValueError(_NO_INNOVATIONS)
    return xr.Dataset({name: special.ndtr(errors) for name, errors in found.items()})


def channels(result: xr.DataTree) -> Iterator[tuple[str, np.ndarray]]:
    for name, errors in _innovations(result).items():
        values = errors.transpose("time", ...).values
        for index in np.ndindex(values.shape[1:]):
            if np.isfinite(series := values[(slice(None), *index)]).sum() > 2:
                yield f"{name}{list(index) or ''}", series


_NO_INNOVATIONS = (
    "The result has no innovations. The Kalman and switching Kalman methods give them, and so do "
    "ParticleFilter, AuxiliaryParticleFilter and MarginalizedParticleFilter."
)


def _innovations(result: xr.DataTree) -> dict[str, xr.DataArray]:
    group = result.children.get("sample_stats")
    names = [str(name) for name in group.data_vars] if group is not None else []
    found = {
        n.removesuffix("_innovation"): result["sample_stats"].dataset[n]
        for n in names
        if n.endswith("_innovation")
    }
    return {
        name: own.isel(chain=0, drop=True, missing_dims="ignore") for name, own in found.items()
    }


def moment_checks(errors: np.ndarray, lags: int = 10) -> dict[str, float]:
    present, filled = np.isfinite(errors), np.nan_to_num(errors)
    count, power = int(present.sum()), float(filled @ filled)
    shifts = range(1, min(lags, len(errors) - 1) + 1)
    pairs = np.array([max((present[k:] & present[:-k]).sum(), 1) for k in shifts])
    correlations = np.array([filled[k:] @ filled[:-k] for k in shifts]) / pairs / (power / count)
    return {
        "count": count,
        "sd": np.sqrt(power / count),
        "scale_p": 2 * min(special.chdtr(count, power), special.chdtrc(count, power)),
        "autocorrelation": correlations[np.abs(correlations).argmax()],
        "white_p": special.chdtrc(len(pairs), pairs @ correlations**2),
    }

"""One way into both lines of ArviZ."""

from typing import Any

import numpy as np
import xarray as xr


def to_arviz(result: xr.DataTree) -> Any:
    """The result as ArviZ takes it.

    Missing data are left out of `log_likelihood`, so that `az.loo` does not count them. If members
    of a plate have gaps of their own, the data that remain lie along one dimension.

    Args:
        result: One with posterior or prior draws.

    Returns:
        A DataTree from ArviZ 1.0 on, and an `InferenceData` before.

    Example:
        >>> fit = ci.KalmanSmoother(walk, num_draws=50).run(0, np.append(y[:90], [np.nan] * 10))
        >>> cd.to_arviz(fit)["log_likelihood"]["y"].shape
        (1, 50, 90)
    """
    import arviz as az

    if not {"posterior", "prior"} & result.children.keys():
        raise ValueError("The result has no posterior draws. Run the method with num_draws=...")
    result = _without_gaps(result)
    return az.from_datatree(result) if az.__version__.startswith("0.") else result


def _without_gaps(result: xr.DataTree) -> xr.DataTree:
    if not {"log_likelihood", "observed_data"} <= result.children.keys():
        return result
    densities, seen = result["log_likelihood"].to_dataset(), result["observed_data"].to_dataset()
    gaps = {n: _gaps(densities[n], seen[n]) for n in densities.data_vars if n in seen}
    if not any(own.any() for own in gaps.values()):
        return result
    kept = {name: densities[name] for name in densities.data_vars}
    for name, own in gaps.items():
        others = [dim for dim in own.dims if dim != "time"]
        is_shared = "time" in own.dims and all(
            "time" not in other.dims or (other == own.all(others)).all() for other in gaps.values()
        )
        if is_shared:
            kept[name] = kept[name].isel(time=~own.all(others).values)
        elif own.any():
            values = kept[name].transpose("chain", "draw", *own.dims).values[:, :, ~own.values]
            dims, places = ("chain", "draw", f"{name}_datum"), np.flatnonzero(~own.values)
            kept[name] = xr.DataArray(values, {dims[2]: places}, dims, attrs=kept[name].attrs)
    result = result.copy()
    result["log_likelihood"] = xr.Dataset(kept)
    return result


def _gaps(density: xr.DataArray, seen: xr.DataArray) -> xr.DataArray:
    """Where no channel was observed, and no draw has a density."""
    is_missing = seen.isnull().all([dim for dim in seen.dims if dim not in density.dims])
    return (density == 0).all(("chain", "draw")) & is_missing

"""One way into both lines of ArviZ."""

from typing import Any

import xarray as xr


def to_arviz(result: xr.DataTree) -> Any:
    """The result as ArviZ takes it: a DataTree from 1.0 on, and an `InferenceData` before."""
    import arviz as az

    if "posterior" not in result.children:
        raise ValueError("The result has no posterior draws. Run the method with num_draws=...")
    return az.from_datatree(result) if az.__version__.startswith("0.") else result

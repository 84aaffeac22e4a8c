"""Checks of the models themselves. They are for a modeller, and are no warnings."""

import numpy as np
import xarray as xr

_BLOCKS, _BLOCK = 20, 50_000  # samples; the tests would copy a whole day's several times
# The first release put its checks among the warnings, under these titles.
ONCE_WARNINGS = (
    "Correlated innovations.",
    "Mis-scaled innovations.",
    "Lost lock.",
    "Weight collapse.",
    "Path degeneracy.",
)


def model_checks(result: xr.DataTree) -> list[str]:
    from cardiozoo.diagnostics import summary

    names = [name for name in ("sample_stats", "rate") if name in result.children]
    groups = {name: result[name].to_dataset() for name in names}
    if (
        "sample_stats" in groups
        and (size := groups["sample_stats"].sizes["time"]) > _BLOCKS * _BLOCK
    ):
        firsts = np.linspace(0, size - _BLOCK, _BLOCKS).astype(int)
        rows = np.add.outer(firsts, np.arange(_BLOCK)).ravel()
        groups["sample_stats"] = groups["sample_stats"].isel(time=rows)
    found = summary(xr.DataTree.from_dict(groups)).warnings
    return [f"{title.capitalize()}. {text}" for title, text in found.items()]

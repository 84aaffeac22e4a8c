"""The few numbers that sum up a result."""

import numpy as np
import xarray as xr

_MEDIANS = {  # column of the beat table: label, and the factor from seconds
    "pr": ("PR (ms)", 1000),
    "qrs": ("QRS (ms)", 1000),
    "qt": ("QT (ms)", 1000),
    "qtc": ("QTc, Bazett (ms)", 1000),
    "ptt": ("transit time (ms)", 1000),
    "sbp": ("systolic", 1),
    "dbp": ("diastolic", 1),
}


def key_figures(result: xr.DataTree) -> dict[str, float]:
    """The count of beats, and medians over them. What few beats have is left out."""
    beats = result["beats"].to_dataset()
    figures = {"beats": float(beats.sizes["beat"])}
    if beats["interval"].count():
        figures["rate (bpm)"] = 60 / float(np.nanmedian(beats["interval"]))
    for column, (label, factor) in _MEDIANS.items():
        if column in beats and beats[column].count() > 0.2 * beats.sizes["beat"]:
            units = beats[column].attrs.get("units") if factor == 1 else None
            figures[f"{label} ({units})" if units else label] = factor * float(
                np.nanmedian(beats[column])
            )
    return figures


def rounded(value: float) -> str:
    return f"{value:,.0f}" if abs(value) >= 20 or value == int(value) else f"{value:.3g}"

"""A result's headline figures, as text and as a cohort's columns."""

import math

import xarray as xr

from cardiozoo.analyses.review.figures import Figure, figure_table, figures_in

_COUNTS = ("beats", "unusual")


def figures_of(result: xr.DataTree) -> list[Figure]:
    return figures_in(result["figures"] if "figures" in result.children else figure_table(result))


def as_columns(result: xr.DataTree) -> dict[str, float]:
    return {
        own.label + end: value
        for own in figures_of(result)
        for end, value in (("", own.value), (" low", own.low), (" high", own.high))
    }


def as_written(figure: Figure) -> tuple[str, str]:
    """The value and its interval, to about three digits, or fewer if the interval is wide."""
    value, low, high = figure.value, figure.low, figure.high
    digits = max(int(high - low < 1), 2 - math.floor(math.log10(abs(value) or 1)))
    if figure.name in _COUNTS or high - low >= 4 or high == 0:
        digits = 0
    if math.isnan(low + high):
        return f"{value:,.{digits}f}", "not known"
    # Outwards, so that rounding never narrows it.
    low, high = (
        f(own * 10**digits) / 10**digits for f, own in ((math.floor, low), (math.ceil, high))
    )
    return f"{value:,.{digits}f}", f"{low:,.{digits}f} to {high:,.{digits}f}"

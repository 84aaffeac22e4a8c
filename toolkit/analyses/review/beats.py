"""Sorts a result's beats into the usual, the unusual and the doubtful, by their posteriors."""

from typing import Any

import numpy as np
import xarray as xr

SURE = 0.9
_ADULT_PERIOD = 0.8  # s


def column(beats: Any, name: str, default: float) -> np.ndarray:
    """Not every kind of sensor has each column, nor has a result of the first release."""
    return beats[name].values if name in beats else np.full(beats.sizes["beat"], default)


def period_of(beats: Any) -> float:
    return float(beats["interval"].median()) if beats["interval"].count() else _ADULT_PERIOD


def usual_chance(beats: Any) -> np.ndarray:
    """That each has the usual shape and is on time, if it is a beat."""
    probability = column(beats, "probability", 1.0)
    if "normal_prob" not in beats:
        return np.ones(len(probability))
    return (beats["normal_prob"].values / probability).clip(0, 1)


def is_usual(beats: Any) -> np.ndarray:
    return usual_chance(beats) >= 0.5


def ends_usual_interval(beats: Any, usual: np.ndarray) -> np.ndarray:
    return usual & np.roll(usual, 1) & np.isfinite(beats["interval"].values)


def rejected(result: xr.DataTree) -> tuple[np.ndarray, np.ndarray]:
    """The times and probabilities of candidates that were not counted, but could be beats."""
    if "rejected" not in result.children:
        return np.zeros(0), np.zeros(0)
    found = result["rejected"].dataset
    return found["time"].values, found["probability"].values


def doubtful(result: xr.DataTree) -> tuple[np.ndarray, np.ndarray]:
    """The times and probabilities of candidates, counted or not, that could go either way."""
    beats, others = result["beats"].dataset, rejected(result)
    times = np.append(beats["time"].values, others[0])
    probability = np.append(column(beats, "probability", 1.0), others[1])
    rows = np.flatnonzero((probability < SURE) & (probability > 1 - SURE))
    rows = rows[times[rows].argsort()]
    return times[rows], probability[rows]

"""`variability`."""

import json
import warnings
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from cardiozoo.analyses.beats.analysis import find_beats
from cardiozoo.analyses.common.progress import tracked
from cardiozoo.analyses.common.variants import Model
from cardiozoo.analyses.hrv.infer.intervals import course, normal_intervals, timing_errors
from cardiozoo.analyses.hrv.summarize.measures import (
    ADULT_BANDS,
    UNITS,
    Bands,
    measures,
    seconds_needed,
    shown_frequencies,
)
from cardiozoo.errors import InputError
from cardiozoo.results import analysis_result

_FEWEST_STEPS = 3
_MUCH = 0.2  # of the intervals, left out or irregular


class Variability(NamedTuple):
    posterior: xr.Dataset
    spectrum: xr.Dataset  # empty if the recording is too short for one
    notes: list[str]
    bands: Bands
    times: np.ndarray  # of the likely beats
    intervals: np.ndarray  # that end at them; NaN unless normal

    @property
    def attrs(self) -> dict[str, str]:
        return {"warnings": json.dumps(self.notes), "bands": json.dumps([*map(float, self.bands)])}


def variability(
    x: Any,
    fs: float | None = None,
    kind: str = "ecg",
    *,
    pulse: Any = None,
    bands: Bands | None = None,
    num_draws: int = 400,
    model: Model | str | None = None,
    seed: int = 0,
) -> xr.DataTree:
    """Heart rate variability, as a posterior over doubtful beats, ectopics and timing errors.

    Args:
        x, fs, kind, pulse, model, seed: As for `find_beats`.
        bands: The three edges of `lf` and `hf`, in Hz; by default an adult's, scaled to the heart.
        num_draws: How many readings of the recording to draw.

    Returns:
        A DataTree whose `posterior` has `mean_nn`, `sdnn` and `rmssd` in seconds, `pnn50` as a
        share, and `lf` and `hf` in s². `course` has the rate and its spread over time, and
        `spectrum` the intervals' `density` with its 95% band.

    Example:
        >>> hrv = cz.variability(cz.example_recording().sel(time=slice(0, 90)), num_draws=50)
        >>> assert 0.5 < hrv["posterior"]["mean_nn"].median() < 0.6
    """
    if not isinstance(num_draws, int | np.integer) or num_draws < 1:
        raise InputError(f"num_draws is a whole number from 1, not {num_draws!r}.")
    if bands is not None and not _are_edges(bands):
        raise InputError(f"bands is three rising frequencies in Hz, as in {ADULT_BANDS}.")
    found = find_beats(x, fs, kind, pulse=pulse, model=model, seed=seed, num_draws=num_draws)
    if "candidates" not in found:
        raise InputError("No heartbeats were found. Check the channel and its kind.")
    table = {str(name): own.values for name, own in found["candidates"].dataset.items()}
    kinds = found["posterior"].dataset["kind"].values[0]
    own = variability_of(table, kinds, bands, found.attrs.get("small_prob", 0.0), seed)
    for note in own.notes:
        warnings.warn(note, stacklevel=2)
    groups = {
        "posterior": own.posterior,
        "course": course(own.times, own.intervals, seed),
        "beats": found["beats"].to_dataset(),
        "observed_data": found["observed_data"].to_dataset(),
    } | ({"spectrum": own.spectrum} if own.spectrum else {})
    result = analysis_result("variability", groups, found.attrs["fs"], **own.attrs)
    result.attrs = found.attrs | result.attrs
    return result


def variability_of(
    table: Mapping[str, np.ndarray],
    kinds: np.ndarray,
    bands: Bands | None,
    small_prob: float,
    seed: int,
) -> Variability:
    """`variability`, given the `candidates` of `find_beats` and (draw, candidate) `kinds`."""
    times, sd, stretch = table["time"], table["time_sd"], table["stretch"]
    likely = np.flatnonzero(table["probability"] > 0.5)
    is_normal = table["normal_prob"][likely] > table["probability"][likely] / 2
    intervals = normal_intervals(times[likely], is_normal, stretch[likely])
    if (steps := np.isfinite(np.diff(intervals)).sum()) < _FEWEST_STEPS:
        raise InputError(
            f"Too few normal beats in a row: {len(likely)} beats give {steps} successive "
            f"differences of normal intervals, and at least {_FEWEST_STEPS} are needed."
        )
    bands = bands or _bands_for(intervals, small_prob)
    errors, rows = timing_errors(intervals, sd[likely], seed, len(kinds)), []
    rng = np.random.default_rng(abs(seed))
    for draws in tracked(np.array_split(np.arange(len(kinds)), min(len(kinds), 5))):
        for own_kinds, own_errors in zip(kinds[draws], errors[draws], strict=True):
            own = times + sd * rng.normal(size=len(sd))
            own[likely], beats = times[likely] - own_errors, np.flatnonzero(own_kinds)
            own = np.sort(own[beats])
            rows.append(
                measures(own, normal_intervals(own, own_kinds[beats] == 1, stretch[beats]), bands)
            )

    drawn = {name: np.array([row[name] for row in rows]) for name in UNITS}
    notes = _cautions(intervals, table["irregular_prob"][likely], drawn["rmssd"])
    for name, needed in seconds_needed(bands).items():
        if np.nansum(intervals) < needed:
            drawn[name][:] = np.nan
            notes.append(f"{name} is NaN: it needs {needed:.0f} s of normal intervals.")
    if bands[1] > (highest := 0.5 / np.nanmedian(intervals)):
        notes.append(f"These beats show no frequency above {highest:.2g} Hz, so hf means nothing.")
    densities = np.array([row["density"] for row in rows])[np.isfinite(drawn["hf"])]
    spectrum = _spectrum(densities, bands) if len(densities) else xr.Dataset()
    return Variability(_posterior(drawn), spectrum, notes, bands, times[likely], intervals)


def _spectrum(densities: np.ndarray, bands: Bands) -> xr.Dataset:
    names, rows = ("density", "density_low", "density_high"), [0.5, 0.025, 0.975]
    variables = {
        name: ("frequency", own, {"units": "s²/Hz"})
        for name, own in zip(names, np.quantile(densities, rows, 0), strict=True)
    }
    return xr.Dataset(
        variables, {"frequency": ("frequency", shown_frequencies(bands), {"units": "Hz"})}
    )


def _are_edges(bands: Any) -> bool:
    try:
        edges = np.asarray(bands, float)
    except (TypeError, ValueError):
        return False
    return edges.shape == (3,) and bool(np.all(np.diff(edges, prepend=0, append=100) > 0))


def _bands_for(intervals: np.ndarray, small_prob: float) -> Bands:
    """For a small heart, the adult's bands in cycles a beat, at 75 bpm."""
    factor = 0.8 / np.nanmedian(intervals) if small_prob > 0.5 else 1.0
    low, middle, high = (float(factor * edge) for edge in ADULT_BANDS)
    return low, middle, high


def _cautions(intervals: np.ndarray, irregular: np.ndarray, rmssd: np.ndarray) -> list[str]:
    notes = []
    if (share := np.isnan(intervals[1:]).mean()) > _MUCH:
        notes.append(f"{share:.0%} of the intervals are left out, for other beats or for gaps.")
    if (share := irregular.mean()) > _MUCH:
        notes.append(
            f"The rhythm is irregular for {share:.0%} of the beats, as in atrial fibrillation or "
            "strong sinus arrhythmia. These measures are meant for sinus rhythm."
        )
    if (share := np.isnan(rmssd).mean()) > 0:
        notes.append(f"{share:.0%} of the draws are NaN: they have no three normal beats in a row.")
    return notes


def _posterior(drawn: dict[str, np.ndarray]) -> xr.Dataset:
    variables = {
        name: (("chain", "draw"), own[None], {"units": UNITS[name]} if UNITS[name] else {})
        for name, own in drawn.items()
    }
    return xr.Dataset(variables, {"chain": [0], "draw": np.arange(len(drawn["rmssd"]))})

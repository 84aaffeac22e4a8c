"""Bayesian models of heart signals: recordings in, clean signals, beats and intervals out."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cardiozoo.errors import InputError

if TYPE_CHECKING:
    from cardiozoo.analyses.beats.analysis import find_beats
    from cardiozoo.analyses.combined import analyze
    from cardiozoo.analyses.delineation.analysis import delineate
    from cardiozoo.analyses.denoising.analysis import denoise
    from cardiozoo.analyses.hrv.analysis import variability
    from cardiozoo.analyses.kernels import beat_phase, fit_kernel_wave
    from cardiozoo.analyses.rate.analysis import track_rate
    from cardiozoo.analyses.transit.analysis import transit_time
    from cardiozoo.example import example_recording
    from cardiozoo.io.reader import read
    from cardiozoo.io.saved import load
    from cardiozoo.report.page import write_report

__all__ = [
    "InputError",
    "analyze",
    "beat_phase",
    "delineate",
    "denoise",
    "example_recording",
    "find_beats",
    "fit_kernel_wave",
    "load",
    "read",
    "track_rate",
    "transit_time",
    "variability",
    "write_report",
]

# Imported on first use, so that the command line starts without JAX.
_HOMES = {
    "delineate": "analyses.delineation.analysis",
    "track_rate": "analyses.rate.analysis",
    "load": "io.saved",
    "denoise": "analyses.denoising.analysis",
    "example_recording": "example",
    "find_beats": "analyses.beats.analysis",
    "transit_time": "analyses.transit.analysis",
    "analyze": "analyses.combined",
    "write_report": "report.page",
    "variability": "analyses.hrv.analysis",
    "read": "io.reader",
    "beat_phase": "analyses.kernels",
    "fit_kernel_wave": "analyses.kernels",
}


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"cardiozoo.{_HOMES[name]}"), name)
    if name in ("diagnostics", "inference", "models"):
        return import_module(f"cardiozoo.{name}")
    if name == "__version__":
        return import_module("importlib.metadata").version("cardiozoo")
    raise AttributeError(f"module 'cardiozoo' has no attribute '{name}'")


def __dir__() -> list[str]:
    return [*__all__, "diagnostics", "inference", "models"]

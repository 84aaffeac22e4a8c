"""Metrics, checks and plots of results.

The examples use the random walk and the data of `cardiozoo.inference`.
"""

from cardiozoo.diagnostics.calibration import simulation_based_calibration
from cardiozoo.diagnostics.denoising import diagnostic_distortion, snr_gain, st_gain
from cardiozoo.diagnostics.evidence import compare, evidence_error, leave_future_out
from cardiozoo.diagnostics.health import Summary, summary
from cardiozoo.diagnostics.innovations import innovation_checks, pit
from cardiozoo.diagnostics.interop import to_arviz
from cardiozoo.diagnostics.overview import plot_overview
from cardiozoo.diagnostics.plots import (
    plot_modes,
    plot_particles,
    plot_predictive,
    plot_spectrogram,
    plot_states,
)
from cardiozoo.diagnostics.predictive import predictive_checks
from cardiozoo.diagnostics.tracking import fmse, nmse, rmse, time_scaled_rmse, time_to_lock

__all__ = [
    "Summary",
    "compare",
    "diagnostic_distortion",
    "evidence_error",
    "fmse",
    "innovation_checks",
    "leave_future_out",
    "nmse",
    "pit",
    "plot_modes",
    "plot_overview",
    "plot_particles",
    "plot_predictive",
    "plot_spectrogram",
    "plot_states",
    "predictive_checks",
    "rmse",
    "simulation_based_calibration",
    "snr_gain",
    "st_gain",
    "summary",
    "time_scaled_rmse",
    "time_to_lock",
    "to_arviz",
]

"""Metrics, checks and plots of results."""

from cardiozoo.diagnostics.calibration import simulation_based_calibration
from cardiozoo.diagnostics.denoising import diagnostic_distortion, snr_gain, st_gain
from cardiozoo.diagnostics.evidence import compare, evidence_error
from cardiozoo.diagnostics.health import Summary, summary
from cardiozoo.diagnostics.innovations import innovation_checks, pit
from cardiozoo.diagnostics.interop import to_arviz
from cardiozoo.diagnostics.plots import (
    plot_modes,
    plot_particles,
    plot_predictive,
    plot_spectrogram,
    plot_states,
)
from cardiozoo.diagnostics.tracking import fmse, nmse, rmse, time_scaled_rmse, time_to_lock

__all__ = [
    "Summary",
    "compare",
    "diagnostic_distortion",
    "evidence_error",
    "fmse",
    "innovation_checks",
    "nmse",
    "pit",
    "plot_modes",
    "plot_particles",
    "plot_predictive",
    "plot_spectrogram",
    "plot_states",
    "rmse",
    "simulation_based_calibration",
    "snr_gain",
    "st_gain",
    "summary",
    "time_scaled_rmse",
    "time_to_lock",
    "to_arviz",
]

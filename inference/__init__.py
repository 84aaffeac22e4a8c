"""Inference for any NumPyro model with one `scan`. Nothing here knows about hearts."""

from cardiozoo.inference.description import Description, describe
from cardiozoo.inference.errors import DeclarationError, InferenceError, UnsupportedModelError
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.smoother import KalmanSmoother

__all__ = [
    "DeclarationError",
    "Description",
    "InferenceError",
    "KalmanFilter",
    "KalmanSmoother",
    "UnsupportedModelError",
    "describe",
]

"""The exact, extended and unscented Kalman filter and smoother."""

"""Kalman inference for models with discrete states."""

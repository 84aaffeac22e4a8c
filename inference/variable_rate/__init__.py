"""Inference for models whose state changes at changepoints in continuous time."""

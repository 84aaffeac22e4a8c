"""Inference on a model's parameters, with its states integrated out."""

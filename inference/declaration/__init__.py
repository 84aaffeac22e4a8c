"""Reads a NumPyro `scan` model into pure functions and a structure."""

"""Runs the declared models."""

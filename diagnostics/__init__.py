"""Metrics, checks and plots of results."""

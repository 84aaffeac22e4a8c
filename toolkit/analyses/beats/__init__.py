"""Finds heartbeats."""

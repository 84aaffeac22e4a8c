"""Delimited text, as people and devices save it."""

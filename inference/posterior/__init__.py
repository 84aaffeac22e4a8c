"""Posteriors of parameters and states together."""

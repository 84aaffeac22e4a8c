"""Particle filters: one loop, and the methods that are variations of it."""

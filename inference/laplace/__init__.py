"""The Laplace approximation, and the particle filter that it guides."""

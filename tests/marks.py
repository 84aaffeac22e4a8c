import pytest


def slow(*cases):
    """Cases of a parametrized test that run only if CARDIOZOO_SLOW_TESTS is set."""
    return [pytest.param(case, marks=pytest.mark.slow) for case in cases]

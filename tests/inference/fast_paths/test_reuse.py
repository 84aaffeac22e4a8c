"""A model that is run again is not read again, unless anything that it can reach has changed."""

from dataclasses import dataclass

import jax
import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import handlers, sample
from scipy.stats import multivariate_normal
from toy_models import local_level

from cardiozoo import inference as ci
from cardiozoo.inference.declaration import reader

Y = np.random.default_rng(0).normal(size=6)
NOISE = 1.0


def truth(y, noise=1.0):
    steps = np.arange(1, len(y) + 1)
    covariance = 100 + 0.01 * np.minimum.outer(steps, steps) + noise**2 * np.eye(len(y))
    return pytest.approx(multivariate_normal(cov=covariance).logpdf(y), abs=1e-9)


def evidence(model, *args):
    return ci.KalmanFilter(model).run(0, *args).log_evidence


def settle(model, *args):
    for _ in range(3):
        evidence(model, *args)


def test_new_data_of_the_same_shape_need_no_reading(monkeypatch):
    y = Y.copy()
    settle(local_level, y)
    monkeypatch.delattr(reader, "survey")
    assert evidence(local_level, 2 * Y) == truth(2 * Y)
    y[-1] = np.nan
    assert evidence(local_level, y) == truth(Y[:-1])


@dataclass
class Settings:
    noise: float = 1.0


class Shared:
    _noises = (1.0,)

    @property
    def _noise(self):
        return self._noises[0]


@pytest.mark.parametrize("where", "global dict array attribute class vmap file iterator".split())
def test_a_changed_setting_is_seen(where, monkeypatch, tmp_path):
    table, array, settings, file = {"noise": 1.0}, np.ones(1), Settings(), str(tmp_path / "noise")
    np.savetxt(file, array)
    values, mapped = iter([1.0] * 50), jax.vmap(lambda one: one * NOISE)
    get = {
        "global": lambda: NOISE,
        "dict": lambda: table["noise"],
        "array": lambda: array[0],
        "attribute": lambda: settings.noise,
        "class": lambda: Shared()._noise,
        "vmap": lambda: mapped(np.ones(1))[0],
        "file": lambda: float(np.loadtxt(file)),
        "iterator": lambda: next(values),
    }[where]

    def model(y):
        local_level(y, noise=get())

    settle(model, Y)
    monkeypatch.setitem(globals(), "NOISE", 3.0)
    monkeypatch.setattr(Shared, "_noises", (3.0,))
    table["noise"] = array[0] = settings.noise = 3.0
    np.savetxt(file, array)
    values = iter([3.0] * 50)
    assert evidence(model, Y) == truth(Y, 3.0)


def test_a_model_that_looks_at_arrays_but_not_at_tracers_is_read_anew():
    def model(y):
        local_level(y, noise=3.0 if isinstance(y, np.ndarray) and y[0] > 5 else 1.0)

    settle(model, Y)
    assert evidence(model, Y + 9) == truth(Y + 9, 3.0)


def test_data_that_also_set_a_parameter_are_read_anew():
    def model(y):
        local_level(y, noise=y.std())

    settle(model, Y)
    assert evidence(model, 3 * Y) == truth(3 * Y, 3 * Y.std())


def test_an_argument_that_is_no_series_is_compared():
    def model(y, noise):
        local_level(y, noise=noise[0])

    settle(model, Y, np.ones(2))
    assert evidence(model, Y, np.full(2, 3.0)) == truth(Y, 3.0)


def test_a_handlers_own_values_are_compared():
    def model(y):
        local_level(y, noise=sample("noise", dist.LogNormal()))

    settle(fixed := handlers.condition(model, values := {"noise": 1.0}), Y)
    values["noise"] = 3.0
    assert evidence(fixed, Y) == truth(Y, 3.0)

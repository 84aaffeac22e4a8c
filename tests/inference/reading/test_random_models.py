"""Whatever is put together from sites, handlers and layouts agrees with NumPyro or is refused."""

import os

import numpy as np
import pytest
from numpyro_oracle import exact
from random_models import random_model

from cardiozoo import inference as ci

SEEDS = range(int(os.environ.get("CARDIOZOO_RANDOM_MODELS", 4)))


def may_be_refused(made_of):
    """A scale or a mask with holes on a latent site, or a flat start that no datum reaches."""
    reaches_latents = made_of["wrapped"] != "datum" or made_of["data"] == "obs_mask"
    is_masked = made_of["wrapper"] in ("holes", "padding")
    after = made_of["data"] in ("after", "after event", "slice")
    return (
        (reaches_latents and made_of["wrapper"] in ("scale", "holes"))
        or (is_masked and after and made_of["wrapped"] == "scan")
        or (made_of["start"] == "flat" and (is_masked or made_of["data"] == "obs_mask"))
    )


@pytest.mark.parametrize("seed", SEEDS)
def test_agreement_or_refusal(seed):
    model, y, made_of = random_model(seed)
    try:
        result = ci.KalmanSmoother(model).run(0, y)
    except (ci.DeclarationError, ci.InferenceError) as error:
        assert may_be_refused(made_of) and "misread" not in str(error), made_of
        return
    truth = exact(model, y)
    scale = 0.6 if (made_of["wrapper"], made_of["wrapped"]) == ("scale", "model") else 1
    expected = truth.log_evidence - scale * made_of["fixed log prior"]
    assert result.attrs["log_evidence"] == pytest.approx(expected, abs=1e-5), made_of
    if made_of["wrapper"] != "padding":  # NumPyro leaves padding undefined
        np.testing.assert_allclose(result["smoothed"]["scaled"], truth.mean["scaled"], atol=1e-6)
        np.testing.assert_allclose(result["smoothed"]["scaled_sd"], truth.sd["scaled"], atol=1e-6)

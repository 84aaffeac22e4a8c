import jax
import numpy as np
from numpyro.infer import Predictive

from cardiozoo.inference.declaration.reader import read
from cardiozoo.inference.switching.graph import find_graph
from cardiozoo.models.cued_segments import POINTS_PASSED, SEGMENTS, cued_segments
from cardiozoo.models.switching_waves import LEVELS, switching_waves


def simulate(model, length):
    draws = Predictive(model, num_samples=1)(jax.random.key(0), length=length)
    return {name: np.asarray(values[0]) for name, values in draws.items()}


def test_the_papers_model_has_eight_states_and_a_ring_of_seven_modes():
    with jax.enable_x64(True):
        declaration = read(switching_waves, np.zeros(5), np.zeros(5)).declaration
        source, _, target = find_graph(declaration).steps
    assert {v.name for v in declaration.states if not v.is_discrete} == {"phase", *LEVELS}
    assert sorted((target - source) % 7) == [0] * 7 + [1] * 7


def test_cued_beats_run_left_to_right_and_a_tenth_lack_a_p_wave():
    beats = simulate(cued_segments, 160 * 400)["segment"].reshape(400, 160)
    assert (np.diff(POINTS_PASSED[beats]) >= 0).all()
    assert abs(np.mean(beats[:, 0] == SEGMENTS.index("no_p")) - 0.1) < 4 * 0.3 / 20

from functools import partial
from itertools import product

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import logsumexp, softmax

from cardiozoo import inference as ci
from cardiozoo import models as cm
from cardiozoo.models.pulse_transit import TYPICAL_TRAITS


def test_the_beat_sequence_equals_enumeration():
    """The weights are those of docs/zoo/beat_sequence.md, for a rhythm that cannot change."""
    times, cues = np.array([0.0, 0.15, 0.6, 1.55]), np.random.default_rng(0).normal(size=(4, 3))
    rhythm = cm.Rhythm(
        spread=0.1, change=0.0, early=0.1, late=0.05, odd=0.04, early_odd=0.06, run=0.3, repeat=0.4
    )

    def weight(kinds, irregular):
        total, last, was_early, before = np.log(0.15 if irregular else 0.85), None, False, False
        for time, own, kind in zip(times, cues, kinds, strict=True):
            total += own[[0, 1, 1, 1, 2, 2][kind]]
            if not kind:
                continue
            early = np.array([0 if irregular else 0.1, 0.06])
            early *= 0.3 / early.sum() if was_early else 0.4 / early.sum() if before else 1
            chance = [1 - early.sum() - 0.09, early[0], 0.05, 0.04, early[1]][kind - 1]
            on_time = (1.2, 0.2) if was_early else (1, 0.17 if irregular else 0.1)
            centre, spread = {2: (0.68, 0.17), 3: (np.exp(0.65), 0.25), 5: (0.68, 0.17)}.get(
                kind, on_time
            )
            if last is not None:
                r = np.log((time - last) / 0.8)
                stray, other = (
                    (0.08, (-0.6, 0.3)) if was_early else (0.1 * (kind in (2, 3, 5)), (0, 0.7))
                )
                density = (1 - stray) * stats.t.pdf(r, 10, np.log(centre), spread)
                density += stray * stats.norm.pdf(r, *other)
                chance *= density / np.exp(r) * (time - last >= 0.2)
            before = was_early
            total, last, was_early = total + np.log(chance + 1e-300), time, kind in (2, 5)
        return total

    paths = np.array(list(product(range(6), repeat=4)))
    chances = softmax([logsumexp([weight(path, own) for own in (0, 1)]) for path in paths])
    exact = np.einsum("p,ptk->tk", chances, np.eye(6)[paths])
    result = ci.SwitchingKalmanSmoother(cm.beat_sequence).run(0, cues, times, rhythm=rhythm)
    np.testing.assert_allclose(result["smoothed"]["kind_prob"], exact, atol=1e-9)


def test_the_size_of_a_heart_equals_enumeration():
    """The weights are those of docs/zoo/beat_sequence.md."""
    readings = np.array([[0.4, 5.0, 1.2, -2.0], [0.1, 4.2, 1.0, np.nan], [0.1, 3.5, -0.2, -1.0]])
    left = np.log(np.geomspace(1, 12, 14)[:, None] / [1, 2.5, 6.25])
    sees = 0.98 / (1 + np.exp(-np.minimum(left - np.log(0.4), np.log(3.3) - left) / 0.15))
    seen = np.stack(
        [0.6 * left.clip(0, 1), np.log(75) + left, 2.1 - 0.7 * left**2, 0 * left - 2.6], -1
    )
    if_seen = np.nanprod(stats.t.pdf(readings, 6, seen, [0.1, 0.3, 0.45, 0.8]), -1)
    if_not = np.nanprod(stats.t.pdf(readings, 6, [0.15, 4, -0.7, -0.5], [0.25, 1, 0.8, 0.9]), -1)
    exact = np.r_[0.98, [0.02 / 13] * 13] * (sees * if_seen + (1 - sees) * if_not).prod(1)
    result = ci.SwitchingKalmanSmoother(cm.heart_size).run(0, readings, np.array([1, 2.5, 6.25]))
    np.testing.assert_allclose(result["smoothed"]["size_prob"][0], exact / exact.sum(), atol=1e-9)


def test_the_counted_rate_equals_its_mixture():
    counted, prior_sd = np.array([72.5, 80.0, 110.0]), np.hypot(2, [[0], [0.15 * 72], [72]])
    chances = 0.9 * np.array([0.7, -0.7 * np.log(0.7), 0.3 + 0.7 * np.log(0.7), 1 / 9])
    total = prior_sd**2 + np.array([0.2, 0.12 * 72, 72, 72]) ** 2
    run = np.array([0.01, 0, 0, 0])  # by count
    upsets = np.array([0.95 * (1 - run), 0.05 * (1 - run), run])
    even = np.array([1.0, 0.0, 1.0])
    evenly = np.column_stack([[0.7, 0.1, 0.98], np.full((3, 3), 0.002)])
    weights = upsets * chances * stats.norm.pdf(counted[:, None, None], 72, total**0.5)
    weights *= stats.bernoulli.pmf(even[:, None, None], evenly)
    weights /= weights.sum((1, 2), keepdims=True)
    result = ci.SwitchingKalmanSmoother(cm.counted_rate).run(
        0, counted, even, doubt=0.3, standstill=0.1, run=0.01
    )
    np.testing.assert_allclose(result["smoothed"]["count_prob"], weights.sum(1), atol=1e-9)
    mean = 72 + (counted - 72) * (weights * prior_sd**2 / total).sum((1, 2))
    np.testing.assert_allclose(result["smoothed"]["rate"], mean)
    if_right = weights * (72 + (counted[:, None, None] - 72) * prior_sd**2 / total)
    if_right = if_right[..., 0].sum(1)
    np.testing.assert_allclose(result["smoothed"]["cycles"].T, [if_right, mean - if_right], 0, 1e-7)


@pytest.mark.parametrize(("pairs", "counted"), [(0.2, 41.0), (0.7, 82.0)])
def test_the_count_cannot_confirm_its_own_reading_of_pairs(pairs, counted):
    given = {"course": 40.0, "doubt": 0.0, "timing_sd": 1e-3, "pairs": pairs}
    found = ci.SwitchingKalmanSmoother(cm.counted_rate).run(0, np.array([counted]), **given)
    assert found["smoothed"]["paired_prob"][0, 1] == pytest.approx(pairs)
    assert found["smoothed"]["rate"][0] == pytest.approx(41 * (1 + pairs))


def test_transit_times_equal_the_joint_normals():
    """With no odd pulse, the three traits of four beats are one normal vector."""
    traits, beats = TYPICAL_TRAITS, np.arange(4)
    kept = np.exp(-abs(beats[:, None] - beats) / 6)
    prior = np.kron(kept, traits.slow**2) + np.kron(np.eye(4), traits.quick**2)
    seen_as, reads = (np.kron(np.eye(4), own) for own in (traits.seen_as, traits.reads[:1]))
    r_errors = np.kron(np.eye(4), np.diag([0.002**2 + 0.001**2, 0, 0]))
    total = seen_as @ (prior + r_errors) @ seen_as + 3.0**2 * np.eye(12)
    pulses = 8 * np.random.default_rng(0).normal(size=(4, 3))
    gain = reads @ prior @ seen_as @ np.linalg.inv(total)
    found = ci.SwitchingKalmanSmoother(cm.pulse_transit).run(
        0, pulses, noise=3.0, r_sd=0.002, jolt_sd=0.001, odd=0.0, absent=0.0, artefact=0.0
    )["smoothed"]
    np.testing.assert_allclose(found["ptt"], 0.2 + gain @ pulses.ravel())
    variance = reads @ prior @ reads.T - gain @ total @ gain.T
    np.testing.assert_allclose(found["ptt_sd"] ** 2, np.diag(variance))


def test_the_inverse_gaussian_is_scipys():
    exact, values = stats.invgauss(0.8 / 3, scale=3), np.array([0.2, 0.8, 2.5])
    with jax.enable_x64(True):
        own = cm.InverseGaussian(0.8, 3.0)
        np.testing.assert_allclose(own.log_prob(values), exact.logpdf(values))
        assert own.variance == pytest.approx(exact.var())
        assert (
            stats.kstest(np.asarray(own.sample(jax.random.key(0), (20_000,))), exact.cdf).pvalue
            > 0.01
        )


@pytest.mark.parametrize("change", [{"early": 1.2}, {"spread": 0.0}, {"late": np.nan}])
def test_an_impossible_rhythm_is_refused(change):
    with pytest.raises(ValueError, match=f"Rhythm.{next(iter(change))} is a"):
        cm.beat_sequence(rhythm=cm.Rhythm(**change), length=3)


def test_the_rate_chain_equals_its_matrix():
    count, spacing = len(cm.RATES), np.log(10) / 155
    sizes = np.arange(-9, 10)
    near = [stats.norm.pdf(sizes * spacing, 0, k * 0.02 * np.sqrt(2)) for k in (1, 3)]
    chances = dict(
        zip(sizes, 0.92 * np.dot([0.9, 0.1], near / np.sum(near, 1, keepdims=True)), strict=True)
    )
    chances |= {side * size: 0.01 for size in (19, 27, 47, 74) for side in (-1, 1)}
    moves = sum(chance * np.eye(count, k=size) for size, chance in chances.items())
    moves += np.diag(1 - moves.sum(1))
    cues = np.random.default_rng(0).normal(0, 2, (3, count))
    first, second, third = np.exp(cues)
    middle = (moves.mean(0) * first) @ moves * second * (moves @ third)
    model = partial(cm.rate_choice, wander=0.02, surge=0.1, leap=0.01)
    result = ci.SwitchingKalmanSmoother(model).run(0, cues)
    np.testing.assert_allclose(result["smoothed/place_prob"][1], middle / middle.sum(), atol=1e-12)
    assert result.attrs["log_evidence"] == pytest.approx(np.log(middle.sum()))


def test_the_presence_of_beats_equals_enumeration():
    """The weights are those of docs/zoo/beat_train.md."""
    sizes, hidden = np.array([0.9, 0.1, 0.4, np.nan]), np.array([0.0, 0.0, 1.0, 1.0])
    tracked = np.array([0.986 * 0.95, 0.986 * 0.05, 0.01, 0.004])
    moves = np.vstack([tracked, tracked, 0.3 * tracked + 0.7 * np.eye(4)[2:]])
    fits = stats.norm.pdf(sizes[:, None], [1, 0.7, 0, 0.5], np.hypot([0.2, 0.35, 0.08, 0.5], 0.15))
    fits = np.nan_to_num(fits, nan=1) * stats.bernoulli.pmf(hidden[:, None], [0.2, 0.2, 0.2, 0.98])
    paths = np.array(list(product(range(4), repeat=4)))
    weights = ([0.8, 0, 0.1, 0.1] @ moves)[paths[:, 0]] * fits[range(4), paths].prod(1)
    weights *= moves[paths[:, :-1], paths[:, 1:]].prod(1)
    exact = np.einsum("p,ptk->tk", weights / weights.sum(), np.eye(4)[paths])
    result = ci.SwitchingKalmanSmoother(cm.beat_presence).run(0, sizes, hidden, size_sd=0.15)
    np.testing.assert_allclose(result["smoothed"]["kind_prob"], exact, atol=1e-9)

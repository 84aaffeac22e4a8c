"""A method's log evidence as a JAX function of the model's parameters and data."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from cardiozoo.inference.declaration.declaration import Declaration, Layout, Reading
from cardiozoo.inference.declaration.influence import known_states
from cardiozoo.inference.declaration.reader import Model, read
from cardiozoo.inference.errors import ApproximationWarning, UnsupportedModelError
from cardiozoo.inference.job import Job, over_members
from cardiozoo.inference.kalman.blocks import evidence_in_blocks
from cardiozoo.inference.kalman.family import GaussianFilter
from cardiozoo.inference.kalman.filter import KalmanFilter
from cardiozoo.inference.kalman.kernel import KalmanKernel, channels, noise_of
from cardiozoo.inference.laplace.smoother import LaplaceSmoother
from cardiozoo.inference.linalg import unless
from cardiozoo.inference.method import Filter, Kernel, Method, as_key, serves
from cardiozoo.inference.parameters.widening import in_float64
from cardiozoo.inference.speed.compiling import BEFORE_0_12
from cardiozoo.inference.speed.staging import hoisted
from cardiozoo.inference.speed.switch import is_on
from cardiozoo.inference.switching.filter import SwitchingKalmanFilter

MethodFactory = Callable[[Model], Any]
"""A method's class, or a `functools.partial` of it with its options."""

_GAUSSIAN_FILTERS = KalmanFilter, SwitchingKalmanFilter
_LEAST_FOR_BLOCKS, _LARGEST_FOR_BLOCKS = 4096, 8  # steps; states or channels
_WIDE = 3  # noise terms for each state
_LARGEST_TAPE = 2**21  # numbers in all steps' carries; beyond it, a gradient recomputes blocks


def log_evidence(
    model: Model, /, *args: Any, method: MethodFactory | None = None, **kwargs: Any
) -> Array:
    """The log density of the data of `model(*args, **kwargs)`.

    Args:
        model, args, kwargs: The model and its arguments. Parameters must be fixed, as for a
            method's `run`.
        method: As for `marginalize`.

    Returns:
        A JAX scalar. It works under `jit`, `vmap` and `grad`, in the arguments and in values that
        the model closes over.

    Example:
        >>> scores = jax.vmap(lambda drift: ci.log_evidence(walk, y, drift))(np.array([0.3, 3.0]))
        >>> assert np.isclose(scores[0], exact().attrs["log_evidence"]) and scores[0] > scores[1]
    """
    require_gaussian(model, method, "log_evidence")

    def compute() -> Array:
        reading = read(model, *args, **kwargs)
        is_beyond = method is None and not any(serves(m, reading) for m in _GAUSSIAN_FILTERS)
        default = LaplaceSmoother if is_beyond and serves(LaplaceSmoother, reading) else None
        chosen, job = plan(model, method or default, reading)
        warn_if_approximate(chosen, chosen._approximation(job.prepared))
        return job_evidence(chosen, job, as_key(0)) + reading.outline.log_density

    return in_float64(compute)


def require_gaussian(model: Model, method: MethodFactory | None, caller: str) -> None:
    if not method or isinstance(chosen := method(model), GaussianFilter):
        return
    if not isinstance(chosen, LaplaceSmoother) or chosen.num_particles:
        raise UnsupportedModelError(
            f"{caller} takes KalmanFilter, SwitchingKalmanFilter or LaplaceSmoother: a particle "
            "filter's evidence is noisy and has no gradient. Use ParticleMarginalMH with it, or "
            "its own run."
        )


def plan(model: Model, method: MethodFactory | None, reading: Reading) -> tuple[Method, Job]:
    """`method`, or else the Gaussian filter that fits, with its job."""
    if method is None:
        sites = (*reading.declaration.initial.sites, *reading.declaration.noise_sites)
        has_modes = any(site.kind == "discrete" for site in sites)
        method = SwitchingKalmanFilter if has_modes else KalmanFilter
        if (
            not has_modes
            and not serves(KalmanFilter, reading)
            and serves(SwitchingKalmanFilter, reading)
        ):
            method = SwitchingKalmanFilter
    chosen = method(model)
    return chosen, chosen._job(reading)


def warn_if_approximate(method: Method, approximation: str | None) -> None:
    if approximation:
        warnings.warn(
            f"The likelihood from {type(method).__name__} is approximate: {approximation}. "
            "Auto corrects for that where it can, and ParticleMarginalMH does without it.",
            ApproximationWarning,
            stacklevel=2,
        )


def job_evidence(
    method: Method, job: Job, key: Array, for_gradient: bool = True, is_fused: bool = False
) -> Array:
    """`is_fused` says that the caller has each loop compiled as one kernel."""
    count = job.size

    def of(reading: Reading, key: Array) -> Array:
        if isinstance(method, LaplaceSmoother):
            return method._evidence(key, reading, for_gradient)[0]
        assert isinstance(method, Filter)
        kernel = method._kernel(reading.declaration)
        in_blocks = count == 1 and not is_fused and _suits_blocks(method, kernel, reading)
        run = _in_blocks if in_blocks else _filter
        copies = count * for_gradient
        carry, total = run(kernel, reading.length, copies, reading.declaration, reading.xs, key)
        return method._total(carry, require_evidence(method, total))

    in_turn = is_fused and not isinstance(method, GaussianFilter)
    return over_members(job, of, key, in_turn).sum()


def require_evidence(method: Method, log_evidence: Array | None) -> Array:
    if log_evidence is None:
        raise UnsupportedModelError(
            f"{type(method).__name__} defines no evidence, so it cannot weigh parameters. Use "
            "a Kalman filter, ParticleFilter or MarginalizedParticleFilter."
        )
    return log_evidence


def _suits_blocks(method: Filter, kernel: Kernel, reading: Reading) -> bool:
    """From JAX 0.12, XLA makes a small loop one kernel in any `jit`, which is as good."""
    if not (is_on() and BEFORE_0_12 and isinstance(kernel, KalmanKernel)):
        return False
    declaration = reading.declaration
    size = max(Layout.of(declaration.states).size, channels(declaration).size)
    if (
        reading.length < _LEAST_FOR_BLOCKS
        or size > _LARGEST_FOR_BLOCKS
        or known_states(declaration)
    ):
        return False
    has_angles = any(site.kind == "angle" for site in declaration.transition.sites)
    return not has_angles and method._approximation(reading) is None


@partial(jax.jit, static_argnums=(0, 1, 2))
def _in_blocks(
    kernel: Any, length: int, copies: int, declaration: Declaration, xs: Any, key: Array
) -> tuple[None, Array]:
    total, meets = evidence_in_blocks(kernel, declaration, kernel.start(declaration), xs, length)
    careful = partial(
        _filter, KalmanKernel(kernel.linearization), length, copies, declaration, xs, key
    )
    return None, unless(meets, total, lambda: careful()[1])


@partial(jax.jit, static_argnums=(0, 1, 2))
def _filter(
    kernel: Kernel, length: int, copies: int, declaration: Declaration, xs: Any, key: Array
) -> tuple[Any, Array | None]:
    carry, has_evidence = (kernel.start(declaration, key), jnp.zeros(())), []
    advance, _ = hoisted(kernel, declaration, carry[0], xs)

    def step(carry: tuple[Any, Array], x: Any) -> tuple[tuple[Any, Array], None]:
        state, record = advance(carry[0], x)
        has_evidence.append(record.log_evidence is not None)
        return (state, carry[1] + (record.log_evidence if has_evidence[-1] else 0.0)), None

    if copies * length * sum(leaf.size for leaf in jax.tree.leaves(carry)) > _LARGEST_TAPE:
        size = int(length**0.5)
        done = length // size * size
        blocks = [x[:done].reshape(-1, size, *x.shape[1:]) for x in xs]
        block = jax.checkpoint(lambda carry, xs: lax.scan(jax.checkpoint(step), carry, xs, size))
        carry = lax.scan(block, carry, blocks, done // size)[0]
        xs, length = [x[done:] for x in xs], length - done
    # The tape would hold every term of a wide noise Jacobian, which is quicker to compute again.
    is_wide = noise_of(declaration.transition).size > _WIDE * (
        2 + Layout.of(declaration.states).size
    )
    last = jax.checkpoint(step, prevent_cse=False) if is_wide and copies else step
    state, total = lax.scan(last, carry, xs, length)[0]
    return state, total if all(has_evidence) else None

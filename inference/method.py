"""What every method shares: reading the model, refusing it with a reason, building the result."""

import json
from abc import ABC, abstractmethod
from functools import lru_cache, partial
from typing import Any, ClassVar, Protocol

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.members import find_members
from cardiozoo.inference.declaration.reader import Model, read
from cardiozoo.inference.draws import Replicated
from cardiozoo.inference.errors import DeclarationError, UnsupportedModelError
from cardiozoo.inference.finishing import add_outside_evidence, as_written, flag_linearized
from cardiozoo.inference.job import Job, join_members
from cardiozoo.inference.labels import with_labels
from cardiozoo.inference.loop import run_forward
from cardiozoo.inference.observed import observed_data
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import Groups, assemble
from cardiozoo.inference.speed.compiling import SOON, compiled
from cardiozoo.inference.speed.overlap import overlapping, rehearse


class Method(ABC):
    """A subclass keeps its options as public attributes; they are saved with each result."""

    _known: ClassVar[list[type["Method"]]] = []

    def __init_subclass__(cls, offered: bool = True) -> None:
        if offered:
            Method._known.append(cls)

    def __init__(self, model: Model, labelled: bool = False) -> None:
        self.model, self.labelled = require_model(model), bool(labelled)

    def run(self, rng_key: Array | int, /, *args: Any, **kwargs: Any) -> xr.DataTree:
        """Infer the states of `model(*args, **kwargs)`.

        Args:
            rng_key, args, kwargs: A JAX key or an int seed, and the model's arguments.

        Returns:
            A DataTree, whose `filtered` or `smoothed` has `x` and `x_sd` for each state, or
            `x_prob` for a discrete one. `attrs` has any `log_evidence` and `approximation`.
        """
        with float64(), overlapping():
            key = as_key(rng_key)
            job = self._job(read(self.model, *args, **kwargs))
            rehearse(lambda: observed_data(job.written.between(0, 1)))
            groups = self._solve(key, job) | {"observed_data": observed_data(job.written)[0]}
            add_outside_evidence(groups, job.written)
            return self._result(rng_key, job, groups, (args, kwargs))

    @classmethod
    @abstractmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        """Why the method cannot serve the model, naming the site or operation; None if it can."""

    @abstractmethod
    def _infer(self, key: Array, reading: Reading) -> Groups:
        """The result's groups. `sample_stats["log_evidence_increment"]` defines the evidence."""

    @classmethod
    def _data_obstacle(cls, reading: Reading, method: Any = None) -> str | None:
        """An obstacle that lies in the numbers, or in the options of this `method`."""
        return None

    @classmethod
    def _prepare(cls, reading: Reading, keeps_states: bool = False) -> Reading:
        """The same model, in the form that suits the method."""
        return reading

    def _extend(self, reading: Reading) -> Reading:
        """The reading with whatever more the method must report to complete its result."""
        return reading

    def _splits(self, declaration: Declaration) -> bool:
        """Whether to treat the independent members of a plate one by one."""
        return True

    def _approximation(self, reading: Reading) -> str | None:
        """What the method approximates in this model, beyond Monte Carlo error."""
        return None

    def _bias(self, reading: Reading) -> str | None:
        """The same, for the evidence alone."""
        return self._approximation(reading)

    def _linearized(self, declaration: Declaration) -> frozenset[str]:
        """The states and reports whose moments come from linearizing them."""
        return frozenset()

    def _draws_one(self, declaration: Declaration) -> bool:
        """Whether `_draw_one` serves."""
        return False

    def _draw_one(self, key: Array, reading: Reading) -> tuple[Replicated, Array]:
        """In traced code: one path, and the log evidence that it is properly weighted by."""
        raise NotImplementedError

    def _findings(self, groups: Groups, job: Job) -> dict[str, Any]:
        """The evidence, and whatever else belongs among the result's attributes."""
        if "log_evidence_increment" not in (stats := groups["sample_stats"]):
            return {}
        # Independent runs each estimate the evidence without bias, so average it, not its log.
        totals = np.ravel(stats["log_evidence_increment"].values.sum(-1))
        return {"log_evidence": float(np.logaddexp.reduce(totals) - np.log(len(totals)))}

    def _job(self, reading: Reading, keeps_states: bool = False) -> Job:
        """With `keeps_states`, the filter's carry holds the model's own states, all together."""
        require_data(reading.declaration)
        job = self._divide(
            reading, self._extend(self._prepare(reading, keeps_states)), keeps_states
        )
        if obstacle := self._obstacle(job.unit.declaration) or self._data_obstacle(
            job.prepared, self
        ):
            others = ", ".join(m for m in suitable_methods(reading) if m != type(self).__name__)
            raise UnsupportedModelError(
                f"{type(self).__name__} cannot serve this model: {obstacle}. "
                f"Methods that can: {others or 'none'}.{_start_advice(reading, obstacle)}"
            )
        return job

    def _divide(self, written: Reading, prepared: Reading, keeps_states: bool) -> Job:
        splits = not keeps_states and self._splits(prepared.declaration)
        return Job(written, prepared, find_members(prepared) if splits else None)

    def _solve(self, key: Array, job: Job) -> Groups:
        if job.members is None:
            return self._infer(key, job.prepared)
        keys = jax.random.split(key, job.members.axes.size)
        return join_members(
            job, (self._infer(k, r) for k, r in zip(keys, job.units(), strict=True))
        )

    def _options(self) -> str:
        options = {k: v for k, v in vars(self).items() if k != "model" and not k.startswith("_")}
        return json.dumps(options, default=str)

    def _result(
        self, rng_key: Array | int, job: Job, groups: Groups, data: Any, first_step: int = 0
    ) -> xr.DataTree:
        """`data` holds the model's arguments, which may have labels."""
        attrs: dict[str, Any] = {
            "method": type(self).__name__,
            "options": self._options(),
            "seed": seed_of(rng_key),
        }
        attrs |= self._findings(groups, job)
        if approximation := self._approximation(job.prepared):
            attrs["approximation"] = approximation
        if later := job.written.outline.only_in_draws:
            attrs["only_in_draws"] = json.dumps(later)
        flag_linearized(groups, job.prepared, self._linearized(job.prepared.declaration))
        groups, axes = as_written(groups, job, as_key(rng_key), self.labelled)
        if first_step:
            groups = {n: g.assign_coords(time=g["time"] + first_step) for n, g in groups.items()}
        return assemble(with_labels(groups, axes, data) if self.labelled else groups, attrs)


class Kernel(Protocol):
    """A filter's recursion. A frozen dataclass, so that equal kernels share compiled code."""

    def start(self, declaration: Declaration, key: Array) -> Any:
        """The first carry: a pytree of arrays."""

    def __call__(self, declaration: Declaration, carry: Any, x: Any, /) -> tuple[Any, Any]:
        """The next carry, and what to record for this time step."""


class Filter(Method, offered=False):
    """A method that is one forward recursion."""

    @abstractmethod
    def _kernel(self, declaration: Declaration) -> Kernel: ...

    @abstractmethod
    def _groups(self, declaration: Declaration, records: Any) -> Groups:
        """Groups from the kernel's records, stacked over time."""

    def _check_end(self, declaration: Declaration, carry: Any) -> None:
        """Raise if the whole series has not been enough."""

    def _total(self, carry: Any, log_evidence: Array) -> Array:
        """The same test within traced code: the evidence, given the sum of its increments."""
        return log_evidence

    def _infer(self, key: Array, reading: Reading) -> Groups:
        declaration, kernel = reading.declaration, self._kernel(reading.declaration)
        carry = start_kernel(kernel, declaration, key)
        carry, records = run_forward(kernel, declaration, carry, reading.xs, reading.length)
        groups = self._groups(declaration, records)
        self._check_end(declaration, carry)
        return groups


@partial(compiled, options=SOON, static=("kernel",))
def start_kernel(kernel: Kernel, declaration: Declaration, *args: Any) -> Any:
    return kernel.start(declaration, *args)


def require_model(model: Model) -> Model:
    if not callable(model):
        raise TypeError(f"The first argument is the model function, not {type(model).__name__}.")
    return model


def require_data(declaration: Declaration) -> None:
    if not declaration.observed_sites:
        sites = ", ".join(repr(site.name) for site in declaration.noise_sites)
        raise DeclarationError(
            f"No site of the step ({sites}) is observed. Pass the data to run(), and on to the "
            "site's obs=."
        )


def serves(method: type[Method], reading: Reading) -> bool:
    prepared = method._prepare(reading)
    if method._obstacle(prepared.declaration):
        members = find_members(prepared)
        if members is None or method._obstacle(members.reading(0).declaration):
            return False
    return method._data_obstacle(prepared) is None


def suitable_methods(reading: Reading) -> tuple[str, ...]:
    return tuple(method.__name__ for method in Method._known if serves(method, reading))


def _start_advice(reading: Reading, obstacle: str) -> str:
    named = [
        s.name for s in reading.declaration.initial.sites if f"'{s.name}'" in obstacle.split()[:2]
    ]
    return "".join(
        f" Or, if '{name}' is a parameter of the start, fix it with handlers.condition or infer it "
        "through marginalize."
        for name in named
    )


def as_key(rng_key: Any) -> Array:
    if isinstance(rng_key, int | np.integer):
        return _key_of(int(rng_key))
    if isinstance(rng_key, jax.Array) and jax.dtypes.issubdtype(rng_key.dtype, jax.dtypes.prng_key):
        return rng_key
    if getattr(rng_key, "dtype", None) == np.uint32 and np.shape(rng_key) == (2,):
        return jax.random.wrap_key_data(rng_key)
    raise TypeError("The first argument is an int seed or a JAX key; the data come after it.")


@lru_cache(maxsize=16)
def _key_of(seed: int) -> Array:
    with jax.core.eval_context(), float64():
        return jax.random.key(seed)


def seed_of(rng_key: Any) -> int:
    """The integer that `jax.random.key` turns into this key."""
    if isinstance(rng_key, int | np.integer):
        return int(rng_key)
    high, low = np.asarray(jax.random.key_data(as_key(rng_key)), np.uint64)[-2:]
    return int(((high << np.uint64(32)) | low).astype(np.int64))

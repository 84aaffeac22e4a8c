"""What every method shares: reading the model, refusing it with a reason, building the result."""

import json
from abc import ABC, abstractmethod
from typing import Any, ClassVar, Protocol

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading
from cardiozoo.inference.declaration.reader import Model, read
from cardiozoo.inference.errors import DeclarationError, UnsupportedModelError
from cardiozoo.inference.loop import run_forward
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import Groups, assemble, label, observed_data


class Method(ABC):
    """A subclass keeps its options as public attributes; they are saved with each result."""

    _known: ClassVar[list[type["Method"]]] = []

    def __init_subclass__(cls, offered: bool = True) -> None:
        if offered:
            Method._known.append(cls)

    def __init__(self, model: Model) -> None:
        if not callable(model):
            raise TypeError(
                f"The first argument is the model function, not {type(model).__name__}."
            )
        self.model = model

    def run(self, rng_key: Array | int, /, *args: Any, **kwargs: Any) -> xr.DataTree:
        """Infer the states of `model(*args, **kwargs)`. `rng_key` is a JAX key or an int seed."""
        with float64():
            key = as_key(rng_key)
            reading = self._read(args, kwargs)
            return self._result(rng_key, reading, self._infer(key, reading))

    @classmethod
    @abstractmethod
    def _obstacle(cls, declaration: Declaration) -> str | None:
        """Why the method cannot serve the model, naming the site or operation; None if it can."""

    @abstractmethod
    def _infer(self, key: Array, reading: Reading) -> Groups:
        """The result's groups. `sample_stats["log_evidence_increment"]` defines the evidence."""

    def _read(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Reading:
        reading = read(self.model, *args, **kwargs)
        self._check(reading.declaration)
        return reading

    def _check(self, declaration: Declaration) -> None:
        if not declaration.observed_sites:
            sites = ", ".join(repr(site.name) for site in declaration.noise_sites)
            raise DeclarationError(
                f"No site of the step ({sites}) is observed. Pass the data to run(), and on to the "
                "site's obs=."
            )
        if obstacle := self._obstacle(declaration):
            others = ", ".join(suitable_methods(declaration)) or "none"
            raise UnsupportedModelError(
                f"{type(self).__name__} cannot serve this model: {obstacle}. "
                f"Methods that can: {others}."
            )

    def _options(self) -> str:
        options = {k: v for k, v in vars(self).items() if k != "model" and not k.startswith("_")}
        return json.dumps(options, default=str)

    def _result(self, rng_key: Array | int, reading: Reading, groups: Groups) -> xr.DataTree:
        attrs: dict[str, Any] = {
            "method": type(self).__name__,
            "options": self._options(),
            "seed": seed_of(rng_key),
        }
        if "log_evidence_increment" in (stats := groups.get("sample_stats", xr.Dataset())):
            # Independent runs each estimate the evidence without bias, so average it, not its log.
            totals = np.ravel(stats["log_evidence_increment"].sum("time").values)
            attrs["log_evidence"] = float(np.logaddexp.reduce(totals) - np.log(len(totals)))
        groups = groups | {"observed_data": observed_data(reading)}
        label(groups, reading.declaration)
        return assemble(groups, attrs)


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

    def _infer(self, key: Array, reading: Reading) -> Groups:
        declaration, kernel = reading.declaration, self._kernel(reading.declaration)
        carry = start_kernel(kernel, declaration, key)
        _, records = run_forward(kernel, declaration, carry, reading.xs, reading.length)
        return self._groups(declaration, records)


start_kernel = jax.jit(lambda kernel, *args: kernel.start(*args), static_argnums=0)


def suitable_methods(declaration: Declaration) -> tuple[str, ...]:
    return tuple(m.__name__ for m in Method._known if m._obstacle(declaration) is None)


def as_key(rng_key: Any) -> Array:
    if isinstance(rng_key, int | np.integer):
        return jax.random.key(int(rng_key))
    if isinstance(rng_key, jax.Array) and jax.dtypes.issubdtype(rng_key.dtype, jax.dtypes.prng_key):
        return rng_key
    if getattr(rng_key, "dtype", None) == np.uint32 and np.shape(rng_key) == (2,):
        return jax.random.wrap_key_data(rng_key)
    raise TypeError("The first argument is an int seed or a JAX key; the data come after it.")


def seed_of(rng_key: Any) -> int:
    """The integer that `jax.random.key` turns into this key."""
    high, low = np.asarray(jax.random.key_data(as_key(rng_key)), np.uint64)[-2:]
    return int(((high << np.uint64(32)) | low).astype(np.int64))

"""`Stream`: a filter that is fed its data piece by piece."""

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.declaration.declaration import Declaration, Reading, Variable
from cardiozoo.inference.errors import DeclarationError, InferenceError
from cardiozoo.inference.loop import run_forward
from cardiozoo.inference.method import Filter, as_key, seed_of, start_kernel
from cardiozoo.inference.precision import float64

FORMAT_VERSION = 1


class Stream:
    """Runs a filter in constant memory. The pieces' results join up to that of one whole run.

    `steps` counts the time steps so far, and `log_evidence` sums their evidence.
    """

    def __init__(self, method: Filter, rng_key: Array | int = 0) -> None:
        if not isinstance(method, Filter) or "Smoother" in type(method).__name__:
            raise TypeError("Only a filter can stream, as in Stream(KalmanFilter(model)).")
        if getattr(method, "num_draws", 0) or getattr(method, "num_chains", 1) > 1:
            raise ValueError(
                "A stream keeps no past, so it has no draws or chains. Leave both out."
            )
        self._method, self._seed = method, seed_of(rng_key)
        self._state: dict[str, np.ndarray] | None = None
        self._declaration: Declaration | None = None
        self.steps, self.log_evidence = 0, 0.0

    def feed(self, *args: Any, **kwargs: Any) -> xr.DataTree:
        """Filter the next piece, given as the model's arguments. An error changes nothing."""
        with float64():
            reading = self._method._read(args, kwargs)
            result, self._state = self._advance(reading)
        self._declaration = reading.declaration
        self.steps += reading.length
        self.log_evidence += result.attrs.get("log_evidence", 0.0)
        return result

    def forecast(self, steps: int, /, *args: Any, **kwargs: Any) -> xr.Dataset:
        """States and observations for the next `steps`, with `_sd`; the stream does not advance.

        A model with inputs needs its arguments for those steps, with NaN for the observations.
        """
        with float64():
            reading = self._method._read(args, kwargs) if args or kwargs else self._blank(steps)
            if reading.length != steps:
                raise ValueError(f"The arguments cover {reading.length} steps, not {steps}.")
            reading = reading._replace(declaration=_reporting_observations(reading.declaration))
            try:
                result, _ = self._advance(reading)
            except InferenceError as error:
                if args or kwargs:
                    raise
                raise DeclarationError(_NEEDS_INPUTS) from error
        return result["filtered"].to_dataset()

    def save(self, path: str | Path) -> None:
        """Write the filter's state as plain arrays; the model itself is not saved."""
        header = self._identity() | {"steps": self.steps, "log_evidence": self.log_evidence}
        header |= {"format_version": FORMAT_VERSION, "seed": self._seed}
        arrays: dict[str, Any] = {"header": json.dumps(header)} | (self._state or {})
        partial = Path(f"{path}.partial")
        with partial.open("wb") as file:
            np.savez(file, **arrays)
        os.replace(partial, path)

    @classmethod
    def restore(cls, method: Filter, path: str | Path) -> "Stream":
        """Continue from `save`, with the same method, options and model."""
        try:
            with np.load(path, allow_pickle=False) as file:
                arrays = dict(file)
            header = json.loads(str(arrays.pop("header")))
        except (BadZipFile, EOFError, KeyError, TypeError, ValueError) as error:
            raise ValueError(f"{path} is not a saved stream.") from error
        if header["format_version"] > FORMAT_VERSION:
            raise ValueError(f"{path} was saved by a newer cardiozoo. Upgrade to restore it.")
        stream = cls(method, header["seed"])
        own = stream._identity()
        if (
            own["method"] != header["method"]
            or own["options"] | header["options"] != own["options"]
        ):
            raise ValueError(f"{path} was saved from {header['method']} with {header['options']}.")
        stream._state, stream.steps = arrays or None, header["steps"]
        stream.log_evidence = header["log_evidence"]
        return stream

    def _identity(self) -> dict[str, Any]:
        return {
            "method": type(self._method).__name__,
            "options": json.loads(self._method._options()),
        }

    def _blank(self, steps: int) -> Reading:
        if steps < 1 or self._declaration is None:
            raise ValueError("Forecast at least one step, after feeding some data.")
        if any(x.is_discrete for x in self._declaration.inputs):
            raise DeclarationError(_NEEDS_INPUTS)
        xs = [np.full((steps, *x.shape), np.nan) for x in self._declaration.inputs]
        return Reading(self._declaration, xs, steps)

    def _advance(self, reading: Reading) -> tuple[xr.DataTree, dict[str, np.ndarray]]:
        method, declaration = self._method, reading.declaration
        kernel = method._kernel(declaration)
        carry = start_kernel(kernel, declaration, as_key(self._seed))
        if self._state is not None:
            carry = _from_arrays(carry, self._state)
        carry, records = run_forward(kernel, declaration, carry, reading.xs, reading.length)
        groups = method._groups(declaration, records)
        groups.pop("map", None)  # the most probable path needs the whole past
        result = method._result(self._seed, reading, groups)
        for group in result.children.values():
            group.coords["time"] = group.dataset["time"].values + self.steps
        return result, _to_arrays(carry)


_NEEDS_INPUTS = "The model has inputs. Pass its arguments for the steps ahead, with NaN as data."


def _is_key(leaf: Any) -> bool:
    return jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)


def _to_arrays(carry: Any) -> dict[str, np.ndarray]:
    return {
        f"state{jax.tree_util.keystr(path)}": np.asarray(
            jax.random.key_data(v) if _is_key(v) else v
        )
        for path, v in jax.tree.leaves_with_path(carry)
    }


def _from_arrays(like: Any, arrays: dict[str, np.ndarray]) -> Any:
    expected = {name: array.shape for name, array in _to_arrays(like).items()}
    if expected != {name: array.shape for name, array in arrays.items()}:
        raise DeclarationError("The model's states differ from those that the stream holds.")
    leaves, tree = jax.tree.flatten(like)
    values = [jax.device_put(arrays[name]) for name in expected]
    pairs = zip(leaves, values, strict=True)
    return jax.tree.unflatten(
        tree, [jax.random.wrap_key_data(v) if _is_key(old) else v for old, v in pairs]
    )


def _reporting_observations(declaration: Declaration) -> Declaration:
    """A missing observation takes its predicted value, so reporting it gives its forecast."""
    taken = {v.name for v in (*declaration.states, *declaration.reports)}
    sites = [site for site in declaration.observed_sites if site.name not in taken]
    extra = [
        Variable(s.name, s.shape, s.dtype, s.name, s.kind == "angle", s.categories) for s in sites
    ]
    transition = declaration.transition.also_returning(sites)
    return replace(declaration, transition=transition, reports=(*declaration.reports, *extra))

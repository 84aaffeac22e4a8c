"""`Stream`: a filter that is fed its data piece by piece."""

import json
from pathlib import Path
from typing import Any

import jax
import numpy as np
import xarray as xr
from jax import Array

from cardiozoo.inference.carries import (
    FORMAT_VERSION,
    OTHER_STATES,
    Arrays,
    as_it_began,
    from_arrays,
    to_arrays,
)
from cardiozoo.inference.declaration.declaration import Reading
from cardiozoo.inference.declaration.reader import read
from cardiozoo.inference.errors import DeclarationError, InferenceError
from cardiozoo.inference.finishing import add_outside_evidence
from cardiozoo.inference.forecasting import NEEDS_INPUTS, reporting_observations, with_predictions
from cardiozoo.inference.job import Job, join_members
from cardiozoo.inference.kalman.family import GaussianFilter
from cardiozoo.inference.labels import labels_after
from cardiozoo.inference.loop import run_forward
from cardiozoo.inference.method import Filter, as_key, seed_of, start_kernel
from cardiozoo.inference.observed import observed_data
from cardiozoo.inference.pieces import Pieces
from cardiozoo.inference.precision import float64
from cardiozoo.inference.result import Groups
from cardiozoo.inference.stream_file import read_stream, write_stream


class Stream:
    """Runs a filter in constant memory. The pieces' results join up to that of one whole run.

    `steps` counts the time steps so far, and `log_evidence` sums their evidence.

    Args:
        method: A filter, built without draws or chains.
        rng_key: A JAX key or an int seed.

    Example:
        >>> stream = ci.Stream(ci.KalmanFilter(walk))
        >>> first, second = stream.feed(y[:60]), stream.feed(y[60:])
        >>> assert np.allclose(second["filtered"]["level"], exact()["filtered"]["level"][60:])
    """

    def __init__(self, method: Filter, rng_key: Array | int = 0) -> None:
        if not isinstance(method, Filter) or "Smoother" in type(method).__name__:
            raise TypeError("Only a filter can stream, as in Stream(KalmanFilter(model)).")
        if getattr(method, "num_draws", 0) or getattr(method, "num_chains", 1) > 1:
            raise ValueError(
                "A stream keeps no past, so it has no draws or chains. Leave both out."
            )
        self._method, self._seed = method, seed_of(rng_key)
        self._state: Arrays | None = None
        self._keeps_states = False
        self._pieces, self._times = Pieces(method.model), None
        self.steps, self.log_evidence = 0, 0.0

    def feed(self, *args: Any, **kwargs: Any) -> xr.DataTree:
        """Filter the next piece. An error changes nothing.

        Args:
            args, kwargs: The model's arguments for that piece.

        Returns:
            The filter's result for it.
        """
        with float64():
            written = read(self._method.model, *args, **kwargs)
            reading = self._pieces.continued(written, (args, kwargs), self.steps)
            job = self._job(reading)
            groups, state = self._advance(job)
            if not self.steps:
                add_outside_evidence(groups, reading)
            result = self._result(job, groups, (args, kwargs))
        self._pieces.remember(written, (args, kwargs), self.steps)
        self._state = state
        self._times = result["filtered"].indexes["time"]
        self.steps += reading.length
        self.log_evidence += result.attrs.get("log_evidence", 0.0)
        return result

    def forecast(self, steps: int, /, *args: Any, **kwargs: Any) -> xr.Dataset:
        """Look ahead; the stream does not advance.

        Args:
            steps: How far.
            args, kwargs: For a model with inputs, its arguments for those steps, with NaN for the
                observations.

        Returns:
            The states and observations at each step, with their `_sd`.
        """
        with float64():
            if args or kwargs:
                written = read(self._method.model, *args, **kwargs)
                reading = self._pieces.continued(written, (args, kwargs), self.steps)
            else:
                reading = self._pieces.blank(steps, self.steps)
            if reading.length != steps:
                raise ValueError(f"The arguments cover {reading.length} steps, not {steps}.")
            try:
                ahead = self._predict(reading, (args, kwargs))
            except InferenceError as error:
                if args or kwargs:
                    raise
                raise DeclarationError(NEEDS_INPUTS) from error
        has_labels = self._method.labelled and self._times is not None and not (args or kwargs)
        return ahead.assign_coords(labels_after(self._times, steps)) if has_labels else ahead

    def save(self, path: str | Path) -> None:
        """Write the filter's state as plain arrays; the model itself is not saved.

        Args:
            path: The NPZ file.
        """
        header = self._identity() | {"steps": self.steps, "log_evidence": self.log_evidence}
        header |= {"format_version": FORMAT_VERSION, "seed": self._seed}
        header |= {"settings": self._pieces.settings, "keeps_states": self._keeps_states}
        write_stream(path, header, self._state or {})

    @classmethod
    def restore(cls, method: Filter, path: str | Path) -> "Stream":
        """Continue from `save`.

        Args:
            method: The same filter, with the same options and model.
            path: The saved file.

        Returns:
            The stream as it was.
        """
        header, arrays = read_stream(path)
        stream = cls(method, header["seed"])
        own = stream._identity()
        for option in ("labelled", "pit"):  # they change results alone
            header["options"].pop(option, None)
        if (
            own["method"] != header["method"]
            or own["options"] | header["options"] != own["options"]
        ):
            raise ValueError(f"{path} was saved from {header['method']} with {header['options']}.")
        stream._state, stream.steps = arrays or None, header["steps"]
        stream.log_evidence, stream._pieces.settings = (
            header["log_evidence"],
            header.get("settings"),
        )
        stream._keeps_states = header.get("keeps_states", bool(arrays))  # the first release's did
        return stream

    def _identity(self) -> dict[str, Any]:
        return {
            "method": type(self._method).__name__,
            "options": json.loads(self._method._options()),
        }

    def _job(self, reading: Reading) -> Job:
        reading = as_it_began(reading, self._state) if self._state else reading
        return self._method._job(reading, self._keeps_states)

    def _predict(self, reading: Reading, data: Any) -> xr.Dataset:
        by_moments = isinstance(self._method, GaussianFilter)
        job = self._job(reporting_observations(reading, by_moments))
        result = self._result(job, self._advance(job)[0], data)
        return with_predictions(result["filtered"].to_dataset(), reading.declaration)

    def _advance(self, job: Job) -> tuple[Groups, Arrays]:
        method, key, state, parts = self._method, as_key(self._seed), dict[str, np.ndarray](), []
        keys = [key] if job.members is None else jax.random.split(key, job.members.axes.size)
        for member, (key, reading) in enumerate(zip(keys, job.units(), strict=True)):
            prefix = f"member{member}:" if job.members else "state"
            kernel = method._kernel(declaration := reading.declaration)
            carry = start_kernel(kernel, declaration, key)
            if self._state is not None:
                carry = from_arrays(carry, prefix, self._state, kernel)
            carry, records = run_forward(kernel, declaration, carry, reading.xs, reading.length)
            parts.append(method._groups(declaration, records))
            parts[-1].pop("map", None)  # the most probable path needs the whole past
            state |= to_arrays(carry, prefix)
        saved = (self._state or {}).items()
        if self._state and f"member{len(keys)}:" in "".join(self._state):
            raise DeclarationError(OTHER_STATES)
        known = {name.removeprefix("known:"): v for name, v in saved if name.startswith("known:")}
        seen, known = observed_data(job.written, known)
        groups = join_members(job, parts) if job.members else parts[0]
        state |= {f"known:{name}": np.asarray(value) for name, value in known.items()}
        return groups | {"observed_data": seen}, state

    def _result(self, job: Job, groups: Groups, data: Any) -> xr.DataTree:
        return self._method._result(self._seed, job, groups, data, self.steps)

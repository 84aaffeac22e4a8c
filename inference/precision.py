"""Computing in float64 beside a user who computes in float32."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax._src import dtypes


@contextmanager
def float64() -> Iterator[None]:
    """Enable 64-bit types for a block that runs a user's model.

    JAX (0.10 to 0.12) remembers what it converted each NumPy array to, whatever the precision then.
    A matrix that a model closes over would come back as float32 after `Predictive`, or break a
    later float32 run. Within the block JAX sees only fresh views, of which it remembers nothing.
    """
    convert = getattr(dtypes, "canonicalize_value", None)

    def convert_view(value: Any) -> Any:
        return convert(value.view() if type(value) is np.ndarray else value)  # type: ignore[misc]

    with jax.enable_x64(True):
        if convert is None:
            yield
            return
        dtypes.canonicalize_value = convert_view  # type: ignore[assignment]
        try:
            yield
        finally:
            dtypes.canonicalize_value = convert

"""The one switch. The tricks are on for the JAX releases that they were tested with.

So a newer release costs speed, and never correctness. `CARDIOZOO_SPEED=0` or `1` overrides that.
"""

import os
from contextlib import AbstractContextManager
from typing import Any

import jax

_FIRST_UNTESTED = (0, 13)
_wanted = os.environ.get("CARDIOZOO_SPEED")
_is_on = jax.make_user_context(
    _wanted != "0" if _wanted else jax.__version_info__ < _FIRST_UNTESTED
)


def is_on() -> bool:
    return _is_on.value


def plain_jax() -> AbstractContextManager[Any]:
    """Turns the tricks off for a block. JAX keeps the code compiled in it apart."""
    return _is_on(False)

"""Runs every zoo model under every method, on a few simulated samples, and prints the outcomes.

It takes a quarter of an hour, nearly all of it to compile.
"""

import inspect
import re

import jax
import numpy as np
from numpyro.infer import Predictive
from result_files import recorded

from cardiozoo import diagnostics as cd
from cardiozoo import inference as ci
from cardiozoo.inference.method import Method
from cardiozoo.models import ZOO

LENGTH = 12


def outcome(method: type[Method], model: object, data: dict) -> str:
    accepted = inspect.signature(method).parameters
    options = {"num_particles": 16} if "num_particles" in accepted else {}
    try:
        result = method(model, **options).run(0, **data)
    except ci.UnsupportedModelError as error:
        return re.search(r"this model: (.*)\. Methods that can", str(error))[1]
    cd.summary(result)
    return "runs"


def main() -> None:
    methods = [
        m for m in map(vars(ci).get, ci.__all__) if inspect.isclass(m) and issubclass(m, Method)
    ]
    reasons: dict[str, int] = {}
    columns = {}
    for name, entry in ZOO.items():
        drawn = Predictive(entry.model, num_samples=1)(jax.random.key(0), length=LENGTH)
        data = {argument: np.asarray(drawn[site][0]) for argument, site in entry.data.items()}
        found = [outcome(method, entry.model, data) for method in methods]
        columns[name] = [
            f if f == "runs" else f"no ({reasons.setdefault(f, len(reasons) + 1)})" for f in found
        ]
    print("| method | " + " | ".join(f"`{name}`" for name in columns) + " |")
    print("|---" * (len(columns) + 1) + "|")
    for method, *cells in zip(methods, *columns.values(), strict=True):
        print(f"| `{method.__name__}` | " + " | ".join(cells) + " |")
    print("\n" + "\n".join(f"{number}. {reason}" for reason, number in reasons.items()))


if __name__ == "__main__":
    with recorded("method_table", "The zoo against every method"):
        main()

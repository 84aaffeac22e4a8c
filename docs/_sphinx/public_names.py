"""`.. public-names:: package` is the reference of the names in that package's `__all__`."""

import inspect
import re
from importlib import import_module
from typing import Any

from docutils import nodes
from sphinx.application import Sphinx
from sphinx.util.docutils import SphinxDirective


def own_methods(cls: type) -> list[str]:
    """The public ones, less those whose meaning is another library's, such as `log_prob`."""
    foreign = [base for base in cls.__mro__ if not base.__module__.startswith("cardiozoo")]
    return [
        name
        for name, _ in inspect.getmembers(cls, inspect.isroutine)
        if not name.startswith("_") and not any(hasattr(base, name) for base in foreign)
    ]


def entry(name: str, item: object) -> str:
    if not inspect.isclass(item):
        return f".. autofunction:: {name}"
    if issubclass(item, Exception):
        return f".. autoexception:: {name}\n   :show-inheritance:"
    methods = [f"   .. automethod:: {method}" for method in own_methods(item)]
    return "\n\n".join([f".. autoclass:: {name}", *methods])


class PublicNames(SphinxDirective):
    required_arguments = 1

    def run(self) -> list[nodes.Node]:
        package = import_module(self.arguments[0])
        items = {name: getattr(package, name) for name in sorted(package.__all__, key=str.lower)}
        # A constant has no docstring, so the package's own describes it.
        calls = {name: item for name, item in items.items() if callable(item)}
        parts = [
            f".. automodule:: {package.__name__}",
            "\n   ".join([".. autosummary::", ":signatures: none", "", *calls]),
            *(entry(name, item) for name, item in calls.items()),
        ]
        return self.parse_text_to_nodes("\n\n".join(parts))


def with_values(*event: Any) -> tuple[str, str | None] | None:
    """Defaults are shown as written. A constant that is short is shown by its value."""
    _, _, _, item, _, signature, returned = event
    if not signature or not (module := inspect.getmodule(item)):
        return None

    def shown(found: re.Match[str]) -> str:
        value = getattr(module, found[1], None)
        if isinstance(value, int | float):
            return f"={value:.4g}"
        return f"={value!r}" if isinstance(value, tuple) and len(repr(value)) < 70 else found[0]

    return re.sub(r"=([A-Z_]+)\b", shown, signature), returned


def setup(app: Sphinx) -> None:
    app.connect("autodoc-process-signature", with_values)
    app.add_directive("public-names", PublicNames)

"""How a benchmark keeps its tables: in `results/`, where the manual links them."""

import io
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager, redirect_stdout
from importlib.metadata import version
from pathlib import Path

RESULTS = Path(__file__).parent / "results"


class _Echo(io.StringIO):
    def __init__(self) -> None:
        super().__init__()
        self.terminal = sys.stdout

    def write(self, text: str) -> int:
        print(text, end="", file=self.terminal, flush=True)
        return super().write(text)


@contextmanager
def recorded(name: str, title: str, keep: bool = True) -> Iterator[None]:
    """Writes the Markdown printed inside to `results/NAME.md`, under its command and machine.

    A run that fails leaves the file as it was. So does one without `keep`, as a partial run should.
    """
    with redirect_stdout(_Echo()) as printed:
        yield
    if keep:
        parts = f"# {title}", f"    {_command()}", _machine(), printed.getvalue().strip()
        (RESULTS / f"{name}.md").write_text("\n\n".join(parts) + "\n", encoding="utf-8")


def _command() -> str:
    """With DIR for any path, which would mean nothing elsewhere."""
    script = Path(sys.argv[0]).resolve().relative_to(RESULTS.resolve().parents[1])
    words = ("DIR" if os.sep in word else word for word in sys.argv[1:])
    return " ".join(["python", script.as_posix(), *words])


def _machine() -> str:
    return (
        f"On {os.cpu_count()} cores ({platform.machine()}), with Python "
        f"{platform.python_version()} and JAX {version('jax')}."
    )

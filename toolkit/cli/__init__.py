"""The `cardiozoo` command. Commands import the heavy libraries only when they run."""

import gc
import io
import sys

import typer

from cardiozoo.cli import analyze, batch, beats, delineate, denoise, hrv, info, rate, zoo
from cardiozoo.cli.imports import import_lightly
from cardiozoo.process import claim_process

_WITH_SPLINES = ("demo", "analyze", "denoise", "ptt", "hrv")
_ANALYSES = (*_WITH_SPLINES, "beats", "delineate", "rate")

app = typer.Typer(
    help="Bayesian analysis of heart signals.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (
    analyze.demo,
    analyze.analyze,
    beats.beats,
    denoise.denoise,
    denoise.ptt,
    delineate.delineate,
    rate.rate,
    hrv.hrv,
    batch.batch,
    info.info,
    zoo.simulate,
    zoo.models,
):
    app.command()(command)


def main() -> None:
    claim_process()
    if isinstance(sys.stdout, io.TextIOWrapper):  # a name may have letters that its code page lacks
        sys.stdout.reconfigure(errors="backslashreplace")
    try:
        if len(words := sys.argv[1:]) and words[0] in _ANALYSES and "--help" not in words:
            import_lightly(words[0] in _WITH_SPLINES)
        app()
    except KeyboardInterrupt:  # in the imports; later, Typer does the same
        sys.exit(130)
    except (ValueError, RuntimeError, OSError) as error:
        if not (isinstance(error, OSError) or type(error).__module__.startswith("cardiozoo")):
            raise
        sys.exit(f"cardiozoo: {' '.join(_cause(error).split())}")
    finally:
        gc.freeze()


def _cause(error: Exception) -> str:
    if isinstance(error, OSError) and error.filename and error.strerror:
        return f"{error.filename}: {error.strerror}."
    return str(error)

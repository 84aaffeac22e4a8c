"""The `cardiozoo` command. Commands import the heavy libraries only when they run."""

import gc
import sys

import typer

from cardiozoo.cli import analyze, batch, beats, delineate, denoise, hrv, info, rate, zoo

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
    # The libraries make a million lasting objects, which the collector would walk again and again.
    gc.set_threshold(100_000)
    try:
        app()
    except (ValueError, RuntimeError, OSError) as error:
        if not (isinstance(error, OSError) or type(error).__module__.startswith("cardiozoo")):
            raise
        sys.exit(f"cardiozoo: {' '.join(str(error).split())}")
    finally:
        gc.freeze()

"""Arguments that several commands share."""

from pathlib import Path
from typing import Annotated, Literal

from typer import Argument, Option

Recording = Annotated[
    str, Argument(help="The recording's file, or physionet:DATABASE/RECORD.", show_default=False)
]
Fs = Annotated[float | None, Option(help="Sampling rate in Hz, if the file gives none.")]
Channel = Annotated[str | None, Option(help="The channel to analyse; by default found by name.")]
Channels = Annotated[
    list[str] | None,
    Option(
        "--channel",
        help="The channel, or one of several leads or cells; by default all that the names show.",
    ),
]
Kind = Annotated[
    Literal["ecg", "pulse", "bcg", "scg"],
    Option(help="The sensor: ECG, pressure or PPG, bed, or chest."),
]
Pulse = Annotated[
    str | None, Option(help="The pressure or PPG channel, or 'none'; by default found by name.")
]
Start = Annotated[float | None, Option(help="Read from this second on.")]
Stop = Annotated[float | None, Option(help="Read up to this second.")]
Out = Annotated[Path, Option(help="The folder for results.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace earlier results.")]
Model = Annotated[str | None, Option(help="A zoo model's name, or file.py:function.")]
Seed = Annotated[int, Option(help="Seed for random draws.")]

DEFAULT_OUT = Path("out")

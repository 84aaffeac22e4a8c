"""The command `info`."""

from typing import Any

import typer

from cardiozoo.cli import options as o

_KINDS = {"ecg": "ECG", "pulse": "pulse", "bcg": "BCG", "scg": "SCG"}
_PART_VALUES = 20_000_000


def info(
    recording: o.Recording, fs: o.Fs = None, start: o.Start = None, stop: o.Stop = None
) -> None:
    """Show a recording's rate, length and channels, or what a saved result holds."""
    if recording.lower().endswith(".nc"):
        return _show_result(recording)

    from cardiozoo.io.channels import find_name
    from cardiozoo.io.reader import open_recording

    opened = open_recording(recording, fs)
    source = opened.source
    fastest = max(source.channels, key=lambda channel: channel.fs)
    roles = {find_name(opened.sensors, kind): label for kind, label in _KINDS.items()}
    summaries = _summaries(opened, start, stop)
    rows: list[tuple[str, ...]] = [
        ("channel", "units", "Hz", "lowest", "highest", "missing", "used as")
    ]
    for channel in source.channels:
        numbers = summaries.get(channel.name, ("", "", ""))
        role = roles.get(channel.name, "")
        rows.append((channel.name, channel.units, f"{channel.fs:g}", *numbers, role))
    seconds = fastest.length / fastest.fs
    minutes, rest = divmod(round(seconds), 60)
    typer.echo(
        f"{recording}: {source.format}, {fastest.fs:g} Hz (from {source.rate_from}), "
        f"{fastest.length} samples, {seconds:g} s ({minutes // 60}:{minutes % 60:02}:{rest:02})"
    )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        typer.echo("  ".join(map(str.ljust, row, widths)).rstrip())
    faults = [f"Channel {c.name}: {c.fault}" for c in source.channels if c.fault]
    for note in (*source.notes, *faults):
        typer.echo(f"warning: {note}")


def _summaries(opened: Any, start: float | None, stop: float | None) -> dict[str, tuple[str, ...]]:
    """Each channel's range and missing share, at its own rate and a few channels at a time."""
    import numpy as np

    groups: dict[tuple[float, int], list[str]] = {}
    for channel in opened.source.channels:
        if not channel.fault:
            groups.setdefault((channel.fs, channel.length), []).append(channel.name)
    summaries: dict[str, tuple[str, ...]] = {}
    for (_, length), names in groups.items():
        size = max(_PART_VALUES // max(length, 1), 1)
        for first in range(0, len(names), size):
            for name, data in opened.read(names[first : first + size], start, stop).items():
                known = np.isfinite(data.values)
                low = data.values.min(where=known, initial=np.inf)
                high = data.values.max(where=known, initial=-np.inf)
                span = (f"{low:.6g}", f"{high:.6g}") if known.any() else ("", "")
                summaries[name] = (*span, f"{100 * (1 - known.mean()):.3g}%")
    return summaries


def _show_result(path: str) -> None:
    from cardiozoo.io.saved import load

    result = load(path)
    made_by = result.attrs.get("analysis") or result.attrs.get("method")
    typer.echo(f"{path}: result of {made_by}, schema_version {result.attrs['schema_version']}")
    for name, group in result.children.items():
        sizes = ", ".join(f"{dim}: {size}" for dim, size in group.sizes.items())
        typer.echo(f"{name} ({sizes}): {', '.join(map(str, group.data_vars))}")

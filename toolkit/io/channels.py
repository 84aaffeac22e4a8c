"""Chooses channels, by the name given or by their usual names."""

from collections.abc import Collection, Mapping

import xarray as xr

from cardiozoo.errors import InputError
from cardiozoo.io import names

Sensors = Mapping[str, str]  # each channel's name, and its sensor if the file gives one
_SPOKEN = {"ecg": "ECG", "pulse": "pressure or PPG", "bcg": "BCG", "scg": "SCG"}


def find_name(channels: Sensors, kind: str) -> str | None:
    """Among equally good channels, such as two ECG leads, the first."""
    ranks = {
        name: rank
        for name, sensor in channels.items()
        if (rank := names.rank(sensor or name, kind)) is not None
    }
    return min(ranks, key=ranks.__getitem__, default=None)


def pick_name(channels: Sensors, kind: str, name: str | None) -> str:
    if name is not None:
        return match_name(channels, name)
    if (found := find_name(channels, kind)) is not None:
        return found
    analog = [name for name, sensor in channels.items() if sensor != names.DIGITAL]
    likely = [name for name in analog if names.is_cardiac(name)] or analog
    if len(likely) == 1 and not (channels[likely[0]] or names.kind_of(likely[0])):
        return likely[0]
    option = "--pulse or --channel" if kind == "pulse" else "--channel"
    raise InputError(
        f"No channel's name says that it is the {_SPOKEN.get(kind, kind)}. Choose one with "
        f"{option}: {', '.join(channels)}."
    )


def names_of_kind(channels: Sensors, kind: str | None) -> list[str]:
    """Every channel whose name says that it is of this kind, beginning with the best. Pressures
    and PPGs are not mixed. With no `kind`, an ECG is looked for first, and then a pulse."""
    kind = kind or (
        "pulse" if find_name(channels, "pulse") and not find_name(channels, "ecg") else "ecg"
    )
    first = pick_name(channels, kind, None)
    ranks = {name: names.rank(sensor or name, kind) for name, sensor in channels.items()}
    others = [
        name
        for name, rank in ranks.items()
        if names.kind_of(channels[name] or name) == kind
        and (kind != "pulse" or rank == ranks[first])
    ]
    return list(dict.fromkeys([first, *others]))


def match_name(channels: Collection[str], name: str) -> str:
    """The channel meant by `name`, which may differ in letter case or carry its units."""
    if name in channels:
        return name
    spellings = {text.casefold() for text in (name.strip(), names.split_units(name)[0])}
    matches = [channel for channel in channels if channel.casefold() in spellings]
    matches = matches or [channel for channel in channels if channel == names.lead_name(name)]
    if len(matches) != 1:
        problem = "more than one" if matches else "no"
        raise InputError(
            f"There is {problem} channel '{name}'. The channels: {', '.join(channels)}."
        )
    return matches[0]


def sensors_of(recording: xr.Dataset) -> Sensors:
    return {str(name): data.attrs.get("sensor", "") for name, data in recording.data_vars.items()}

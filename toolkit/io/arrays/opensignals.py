"""OpenSignals' HDF5 files: a group for each device, with a dataset for each channel."""

import re
from pathlib import Path

import numpy as np

from cardiozoo.errors import InputError
from cardiozoo.io import names
from cardiozoo.io.arrays import hdf5
from cardiozoo.io.source import Channel, Source, Span

_CHANNEL = re.compile(r"([^/]+)/(raw/channel|digital/digital)_(\d+)")


def open_opensignals(path: Path) -> Source:
    found = []
    with hdf5.open_hdf5(path) as file:
        for name, node in hdf5.nodes(file):
            if not ((parts := _CHANNEL.fullmatch(name)) and hdf5.is_dataset(node)):
                continue
            device, digital = file[parts[1]].attrs, parts[2].startswith("digital")
            if "sampling rate" not in device or not node.size or node.size != node.shape[0]:
                continue
            label = hdf5.text(node.attrs.get("label", name.rpartition("/")[2]))
            plugged = hdf5.text(node.attrs.get("sensor", ""))
            sensor = names.DIGITAL if digital else names.telling_sensor(label, plugged)
            fs = float(hdf5.text(device["sampling rate"]))
            order = int(np.ravel(device.get("position", 0))[0]), parts[1], digital, int(parts[3])
            found.append((order, name, Channel(label, "", fs, int(node.size), sensor)))
    if not found:
        raise InputError(
            "It is an HDF5 or netCDF file, but not from OpenSignals or MATLAB. If cardiozoo saved "
            "it, open it with cz.load. Otherwise export the samples as CSV or NPZ."
        )
    found.sort(key=lambda entry: entry[0])

    def load(spans: dict[int, Span]) -> list[np.ndarray]:
        with hdf5.open_hdf5(path) as file:
            return [file[found[k][1]].astype(float)[slice(*s)].ravel() for k, s in spans.items()]

    return Source("OpenSignals HDF5", [channel for *_, channel in found], load)

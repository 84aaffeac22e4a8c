"""The channel that an analysis would take from a recording."""

from cardiozoo.io.channels import find_name, pick_name, sensors_of


def found_name(recording, kind):
    return find_name(sensors_of(recording), kind)


def pick_channel(recording, kind, name=None):
    return recording[pick_name(sensors_of(recording), kind, name)]

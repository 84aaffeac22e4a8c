"""How large a recording may be. Each limit is checked before the memory is allocated."""

from cardiozoo.errors import InputError

SAMPLES = 250_000_000  # of one channel, in one read
VALUES = 500_000_000  # of all channels, in one read
SAVED_VALUES = 2_000_000_000
CHANNELS = 1024
LINE_CHARACTERS = 100_000
PREAMBLE_LINES = 1000
HEADER_BYTES = 10_000_000
GAP_HOURS = 24
GAP_SAMPLES = 50_000_000  # of all gaps together
HIGHEST_FS = 1e6


def check_channels(count: int, mend: str = "Save fewer.") -> None:
    if count > CHANNELS:
        raise InputError(f"It has {count:,} channels; the limit is {CHANNELS:,}. {mend}")


def check_size(
    samples: int,
    channels: int = 1,
    mend: str = "Read a part with --start and --stop, or fewer channels.",
) -> None:
    if samples > SAMPLES or samples * channels > VALUES:
        raise InputError(
            f"{channels} × {samples:,} samples are too many: the limit is {SAMPLES:,} a channel "
            f"and {VALUES:,} in all. {mend}"
        )


def check_rate(fs: float) -> None:
    if not 0 < fs <= HIGHEST_FS:
        raise InputError(
            f"A sampling rate of {fs:g} Hz is implausible: it must be above 0 and at most "
            f"{HIGHEST_FS:,.0f} Hz."
        )


def check_gaps(longest_seconds: float, missing_samples: float) -> None:
    if longest_seconds > 3600 * GAP_HOURS or missing_samples > GAP_SAMPLES:
        raise InputError(
            f"Its times have a gap of {longest_seconds / 3600:,.1f} hours; the limit is "
            f"{GAP_HOURS} hours a gap and {GAP_SAMPLES:,} missing samples in all. Split the file "
            "there, or mend the times."
        )

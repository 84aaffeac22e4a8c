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
DOCUMENT_BYTES = 1_000_000_000  # of XML, a workbook or DICOM waveforms, once unpacked
PARTS = 1_000_000  # the arrays in a MAT, NPZ or HDF5 file, or the elements in XML
BLOCKS = 10_000
NESTING = 100
CHUNK_BYTES = 2**29  # that HDF5 or Parquet must unpack at once
INFLATION = 100  # signals pack to a tenth or so; only padding packs a hundredfold
FREE_TEXT_BYTES = 2**26  # up to these sizes, any inflation is allowed
FREE_DOCUMENT_BYTES = 2**22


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


def check_values(count: int, mend: str = "Save a part of it.") -> None:
    if count > VALUES:
        raise InputError(f"It holds {count:,} values; the limit is {VALUES:,}. {mend}")


def check_count(count: int, limit: int, what: str) -> None:
    if count > limit:
        raise InputError(f"It is over the limit of {limit:,} {what}. Save a part of it.")


def check_inflation(packed: int, unpacked: int, free: int, mend: str) -> None:
    if unpacked > max(free, INFLATION * packed):
        raise InputError(
            f"It unpacks to over {INFLATION} times its size, which is the limit. {mend}"
        )

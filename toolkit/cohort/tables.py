"""What a run leaves beside its records: the cohort's table, and the list of what was left out."""

from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from cardiozoo.cohort.markers import Row
from cardiozoo.io.writing import Writer, write_csv, write_files

COHORT, LEFT_OUT = "cohort.csv", "left_out.txt"
_MOST_NAMED = 5


def summarize_left_out(left_out: dict[str, str]) -> Iterator[str]:
    """A line for each reason. Each ending is named first, so that a common one hides no other."""
    by_reason = defaultdict(list)
    for name, reason in sorted(left_out.items()):
        by_reason[reason].append(name)
    for reason, names in by_reason.items():
        of_each_ending = {Path(name).suffix: name for name in reversed(names)}
        named = list(dict.fromkeys([*sorted(of_each_ending.values()), *names]))
        named = named[: max(_MOST_NAMED, min(len(of_each_ending), 4 * _MOST_NAMED))]
        more = f" and {len(names) - len(named):,} more" * (len(names) > len(named))
        yield f"Left out, {reason}: {', '.join(named)}{more}"


def write_tables(out: Path, rows: list[Row], left_out: dict[str, str]) -> list[Path]:
    import pandas as pd

    table = pd.DataFrame(rows).set_index("record")
    table["message"] = table.pop("message")
    writers: dict[str, Writer] = {COHORT: lambda path: write_csv(table.to_xarray(), path)}
    if left_out:
        lines = "".join(f"{name}\t{reason}\n" for name, reason in sorted(left_out.items()))
        writers[LEFT_OUT] = lambda path: path.write_text(lines, "utf-8")
    else:
        (out / LEFT_OUT).unlink(missing_ok=True)
    return write_files(out, writers)

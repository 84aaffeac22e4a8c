"""The file that marks a record as finished, and keeps its row of the cohort's table."""

import json
from pathlib import Path
from typing import Any, NamedTuple

MARKER = "summary.json"
Row = dict[str, Any]


class Marker(NamedTuple):
    settings: dict[str, Any]
    row: Row

    def write(self, path: Path) -> None:
        path.write_text(json.dumps(self._asdict()), "utf-8")


def read_marker(folder: Path) -> Marker | None:
    """None if it is missing, empty or damaged, so that the record is done again."""
    try:
        saved = json.loads((folder / MARKER).read_bytes())
        marker = Marker(dict(saved["settings"]), dict(saved["row"]))
    except (OSError, ValueError, KeyError, TypeError):
        return None
    return marker if marker.row.get("status") == "done" else None

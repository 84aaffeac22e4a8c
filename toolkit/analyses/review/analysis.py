"""`reviewed`: the last step of `analyze`, and the first of a report on an older result."""

import json

import xarray as xr

from cardiozoo.analyses.review.checks import ONCE_WARNINGS, model_checks
from cardiozoo.analyses.review.figures import figure_table
from cardiozoo.analyses.review.findings import are_beats_told, find, finding_table
from cardiozoo.analyses.review.quality import signal_quality
from cardiozoo.analyses.review.shapes import typical_beats
from cardiozoo.analyses.review.wording import as_warnings, notes_on


def reviewed(result: xr.DataTree) -> xr.DataTree:
    """A shallow copy with `shapes`, `quality`, `figures`, `findings` and their warnings."""
    result = result.copy()
    shape_ids, shapes = typical_beats(result)
    result["beats"] = xr.DataTree(result["beats"].to_dataset().assign(shape_id=("beat", shape_ids)))
    result["shapes"] = xr.DataTree(shapes)
    result["quality"] = xr.DataTree(signal_quality(result, shape_ids))
    result["findings"] = xr.DataTree(finding_table(findings := find(result)))
    if not are_beats_told(result, findings):
        result = result.drop_nodes("variability", errors="ignore")
        result["shapes"] = xr.DataTree(shapes.isel(shape_id=[]))
    result["figures"] = xr.DataTree(figure_table(result, findings))
    told = [
        own for own in json.loads(result.attrs["warnings"]) if not own.startswith(ONCE_WARNINGS)
    ]
    notes = json.loads(result.attrs.get("notes", "[]")) + notes_on(result, findings)
    result.attrs = result.attrs | {
        "warnings": json.dumps(told + as_warnings(findings, result)),
        "notes": json.dumps(notes),
        "model_checks": json.dumps(model_checks(result)),
    }
    return result

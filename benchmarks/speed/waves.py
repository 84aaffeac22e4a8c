"""`switching_waves` on the bundled ECG. No peer has the model, so it races the recording."""

from timing import Row, Timed, require, timed

import cardiozoo as cz
from cardiozoo.models.switching_waves import switching_waves


def measure() -> Row:
    ecg = cz.example_recording()["MLII"]
    ours = timed("ours", lambda: cz.delineate(ecg, model=switching_waves), 2)
    beats = ours.result["beats"]
    found = beats["qrs_on"].notnull().mean().item()
    clock = Timed("real time", len(ecg) / ecg.attrs["fs"], 0.0)
    check = require(found > 0.95, f"a QRS onset in {found:.0%} of {beats.sizes['beat']} beats")
    return Row("`delineate` with `switching_waves`", len(ecg), ours, [clock], check)

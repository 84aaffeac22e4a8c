"""How many times faster than real time `delineate` runs once compiled, beat finding included."""

import time

import cardiozoo as cz
from cardiozoo.models.switching_waves import switching_waves


def main() -> None:
    ecg = cz.example_recording()["MLII"]
    first_beats = cz.delineate(ecg)["beats"].isel(beat=slice(10))
    marks = {point: first_beats[point].values for point in ("p_on", "qrs_on", "qrs_off", "t_off")}
    settings = {
        "`cued_segments`": {},
        "`cued_segments`, calibrated": {"calibration": marks},
        "`switching_waves`": {"model": switching_waves},
    }
    seconds = len(ecg) / ecg.attrs["fs"]
    print(f"| model | time for {seconds:.0f} s of ECG | times real time |\n| --- | --- | --- |")
    for name, options in settings.items():
        cz.delineate(ecg, **options)
        start = time.perf_counter()
        cz.delineate(ecg, **options)
        spent = time.perf_counter() - start
        print(f"| {name} | {spent:.2f} s | {seconds / spent:.0f} |")


if __name__ == "__main__":
    main()

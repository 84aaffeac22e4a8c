"""Which records may train and which may score, and how found beats are set against marked ones."""

from pathlib import Path

import numpy as np

BEATS = list("NLRBAaJSVrFejnE/fQ?")  # the symbols of WFDB's annotations that stand for a beat


def is_held_out(folder: Path, record: str) -> bool:
    """Every third patient by name. Only CPSC 2021 has several records of one."""

    def patient(name: str) -> str:
        return name.split("_")[1] if folder.name == "cpsc2021" else name

    return sorted({patient(h.stem) for h in folder.glob("*.hea")}).index(patient(record)) % 3 == 2


def held_out(folder: Path) -> list[str]:
    headers = sorted(folder.glob("*.hea"))
    return [str(own.with_suffix("")) for own in headers if is_held_out(folder, own.stem)]


def f1(truth: np.ndarray, found: np.ndarray, tolerance: float) -> float:
    close = np.abs(truth[:, None] - found) <= tolerance
    return 2 * min(close.any(0).sum(), close.any(1).sum()) / (len(truth) + len(found))

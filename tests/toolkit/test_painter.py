import numpy as np
import pytest
import xarray as xr

from cardiozoo.cli import painter

NAMES = "cardiozoo.analyses.common.plots", "plot_channels"
CHANNELS = xr.Dataset({"II": ("time", np.sin(np.arange(50)))}, {"time": np.arange(50.0)})


class Title(str):
    nbytes = 0

    def __reduce__(self):
        return str, (str(self),)


@pytest.mark.parametrize("dies", [False, True])
def test_the_second_process_draws_the_same_picture_or_is_done_without(dies, tmp_path, monkeypatch):
    painter.Painter(*NAMES).start(CHANNELS, Title("a"))(tmp_path / "here.png")
    monkeypatch.setattr(painter, "is_claimed", lambda: True)
    apart = painter.Painter(*NAMES)
    if dies:
        apart._child.kill()
    else:
        monkeypatch.setattr(painter, "_picture", None)  # so this process cannot have drawn it
    apart.start(CHANNELS, Title("a"))(tmp_path / "apart.png")
    assert (tmp_path / "here.png").read_bytes() == (tmp_path / "apart.png").read_bytes()

"""Reads from a stand-in for PhysioNet that honours ranges, and fails on cue."""

import re
import threading
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest
import wfdb
from wfdb.io import download

import cardiozoo as cz
from cardiozoo.io import physionet

COUNTS = np.random.default_rng(0).integers(-9000, 9000, (200_000, 1))


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        content = (self.server.folder / self.path.rpartition("/")[2]).read_bytes()
        first, last = map(int, re.findall(r"\d+", self.headers["Range"]))
        part = content[first : last + 1]
        fault = self.server.faults.pop(0) if first and self.server.faults else None
        if fault == "silence":
            self.server.over.wait(5)
            return
        self.send_response(503 if fault == "busy" else 206)
        self.send_header("Content-Range", f"bytes {first}-{first + len(part) - 1}/{len(content)}")
        self.send_header("Content-Length", len(part))
        self.end_headers()
        self.server.sent += self.wfile.write(part[:9] if fault else part)

    def log_message(self, *_):
        pass


@pytest.fixture(params=["16", "516"])
def server(request, tmp_path, monkeypatch):
    layout = {"fmt": [request.param], "adc_gain": [1], "baseline": [0], "write_dir": str(tmp_path)}
    wfdb.wrsamp("r", 100, ["mV"], ["II"], d_signal=COUNTS, **layout)
    monkeypatch.setattr(physionet, "TIMEOUT", 0.3)
    monkeypatch.setattr(physionet, "PAUSES", (0, 0))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        server.folder, server.faults, server.sent, server.over = tmp_path, [], 0, threading.Event()
        monkeypatch.setattr(
            download.config, "db_index_url", f"http://127.0.0.1:{server.server_port}"
        )
        threading.Thread(target=server.serve_forever, args=(0.01,)).start()
        yield server
        server.over.set()
        server.shutdown()


def test_passing_faults_are_retried_and_lasting_ones_named(server):
    server.faults = ["busy", "cut"]
    part = cz.read("physionet:toydb/1.0.0/r", start=1000, stop=1010)
    np.testing.assert_array_equal(part["II"], COUNTS[100_000:101_000, 0])
    assert not server.faults
    assert server.sent < (server.folder / "r.dat").stat().st_size
    server.faults = ["cut", "busy", "silence"]
    with pytest.raises(cz.InputError, match="in 3 tries: the server timed out"):
        cz.read("physionet:toydb/1.0.0/r", start=1000, stop=1010)

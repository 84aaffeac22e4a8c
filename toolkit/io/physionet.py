"""Fetches parts of PhysioNet's files, with the time-out and retries that wfdb lacks."""

import io
import re
import time
from functools import cache
from typing import Any
from urllib.parse import quote

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.source import Source
from cardiozoo.io.wfdb_files import open_record

TIMEOUT = 15.0  # seconds of silence
DEADLINE = 300.0  # seconds for one request, which is for a few megabytes
PAUSES = (0.5, 2.0)  # seconds before each retry
_PASSING = (408, 429, 500, 502, 503, 504)
_READ_AHEAD = 2**16


def open_physionet(name: str) -> Source:
    """`name` is database/record, with a version and folders in between if need be."""
    import requests
    from wfdb.io import download

    if not re.fullmatch(r"\w[\w-]*(/\w[\w.-]*)+", name):
        raise InputError("Name a PhysioNet record as physionet:DATABASE/RECORD.")
    database, *folders, record = name.removesuffix(".hea").split("/")
    session = requests.Session()
    if not (folders and re.fullmatch(r"\d+(\.\d+)+", folders[0])):
        page = f"{download.PN_CONTENT_URL.rstrip('/')}/{database}/"
        content, _ = _fetch(session, page, 0, limits.HEADER_BYTES)
        if not (version := re.search(rb"Version: *(\d+(?:\.\d+)+)", content)):
            raise InputError(f"Its version is unknown. Write physionet:{database}/1.0.0/RECORD.")
        folders.insert(0, version[1].decode())
    address = "/".join([download.config.db_index_url.rstrip("/"), database, *folders])

    @cache
    def remote(file: str) -> _RemoteFile:
        return _RemoteFile(session, f"{address}/{quote(file)}")

    def open_file(file: str) -> Any:
        remote(file).seek(0)
        return remote(file)

    return open_record(open_file, f"{record}.hea")


class _RemoteFile:
    """Enough of a binary file for the readers. It keeps its size and its last part for reuse."""

    def __init__(self, session: Any, url: str) -> None:
        self._session, self._url, self._at = session, url, 0
        self._size: int | None = None
        self._held, self._held_from = b"", 0
        self._failure: InputError | None = None

    def __enter__(self) -> "_RemoteFile":
        return self

    def __exit__(self, *_: object) -> None:
        self._held = b""
        if failure := self._failure:
            self._failure = None
            raise failure

    def tell(self) -> int:
        return self._at

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        if whence == io.SEEK_END and self._size is None:
            self._hold(0, _READ_AHEAD)
        self._at = offset + (0, self._at, self._size or 0)[whence]
        return self._at

    def read(self, count: int) -> bytes:
        if self._size is not None:
            count = max(min(count, self._size - self._at), 0)
        if count and not 0 <= self._at - self._held_from <= len(self._held) - count:
            self._hold(self._at, max(count, _READ_AHEAD))
        content = self._held[self._at - self._held_from :][:count]
        self._at += len(content)
        if self._failure:
            raise self._failure
        return content

    def readinto(self, buffer: Any) -> int:
        """For the FLAC decoder, through which no exception passes; closing the file raises it."""
        try:
            content = self.read(len(buffer))
        except InputError:
            return 0
        buffer[: len(content)] = content
        return len(content)

    def _hold(self, first: int, count: int) -> None:
        try:
            if not self._failure:
                self._held, self._size = _fetch(self._session, self._url, first, count)
                self._held_from = first
        except InputError as error:
            self._failure = error


def _fetch(session: Any, url: str, first: int, count: int) -> tuple[bytes, int]:
    """Up to `count` bytes from `first` on, and the size of the whole file."""
    import requests

    headers = {"Range": f"bytes={first}-{first + count - 1}", "Accept-Encoding": "identity"}
    for pause in (0.0, *PAUSES):
        time.sleep(pause)
        try:
            with session.get(url, headers=headers, stream=True, timeout=TIMEOUT) as response:
                status = response.status_code
                if status in (200, 206, 416):
                    return _content(response, first, count)
            cause = f"the server answered {status} for {url}"
            if status not in _PASSING:
                mend = "Check the name." if status == 404 else "Only open databases can be read."
                raise InputError(f"It could not be fetched from PhysioNet: {cause}. {mend}")
        except requests.Timeout:
            cause = "the server timed out"
        except requests.RequestException:
            cause = "the connection failed or timed out"
    raise InputError(
        f"It could not be fetched from PhysioNet in {len(PAUSES) + 1} tries: {cause}. Check the "
        "network and try again, or download the record."
    )


def _content(response: Any, first: int, count: int) -> tuple[bytes, int]:
    import requests

    if response.status_code == 416:  # nothing lies in that range
        return b"", first
    whole = response.status_code == 200  # a server may ignore the range
    size = response.headers.get("Content-Length" if whole else "Content-Range", "").split("/")[-1]
    known = size.isdecimal() and "Content-Encoding" not in response.headers
    at, content, deadline = 0 if whole else first, bytearray(), time.monotonic() + DEADLINE
    for chunk in response.iter_content(2**14):
        content += chunk[max(first - at, 0) : max(first + count - at, 0)]
        at += len(chunk)
        if time.monotonic() > deadline:
            raise requests.Timeout
        if at > first + count and known:
            break
    if known and at < min(first + count, int(size)):
        raise requests.ConnectionError
    return bytes(content), int(size) if known else at

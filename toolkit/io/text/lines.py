"""Decodes a text file, and hands out its lines in blocks."""

import codecs
import io
import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import chain, islice
from typing import TextIO

from cardiozoo.errors import InputError
from cardiozoo.io import limits
from cardiozoo.io.packing import Opener

_BLOCK_CHARACTERS = 2**21
_HEAD_CHARACTERS = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
# No file marks its code page, and only names and units depend on it. Western Windows is assumed
# unless another code page spells a word of the trade.
_CODE_PAGES = {
    "cp1251": r"(?i)экг|время|частота|отведение|\bмк?в\b",
    "cp932": r"心電|時間|時刻|周波数|血圧|[μµ]V",
    "gbk": r"心电|时间|采样|血压|[μµ]V",
    "cp949": r"심전도|시간|혈압",
    "cp850": r"µV\b",
}
_PLAIN = {"\ufeff": "", "\u200b": "", "\x1a": "", "\u2212": "-", "\xa0": " ", "\u202f": " "}
_PLAIN |= dict.fromkeys("\x85\u2028\u2029", "\n")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}
# A row in which a quoted remark runs on over a few lines.
_BROKEN_CELL = re.compile(r'(?<=[,;\t])"\w[^"\n]*(?:\n[^"\n]*){1,5}"(?=[,;\t\n]|$)[^\n]*')


@dataclass(frozen=True)
class Text:
    """`blocks` yields lines, and whether they are the last, which end in "" after a line end."""

    blocks: Callable[[], Iterator[tuple[list[str], bool]]]
    lines_before: int = 0  # in the file, of which this may be a part

    @classmethod
    def of(cls, opener: Opener) -> "Text":
        return cls(partial(_line_blocks, opener))

    def head(self) -> list[str]:
        lines = chain.from_iterable(block for block, _ in self.blocks())
        head, size = [], 0
        for line in islice(lines, limits.PREAMBLE_LINES + 200):
            head.append(line)
            if (size := size + len(line)) > _HEAD_CHARACTERS:
                break
        return head

    def without_first(self, count: int) -> "Text":
        def blocks() -> Iterator[tuple[list[str], bool]]:
            left = count
            for lines, last in self.blocks():
                yield lines[left:] or [""], last
                left = max(left - len(lines), 0)

        return Text(blocks, self.lines_before + count)


def decoding(opener: Opener) -> TextIO:
    with opener() as file:
        encoding = _encoding(file.read(2**18))
    return io.TextIOWrapper(opener(), encoding, errors="replace")


def plain(text: str) -> str:
    """With ordinary spaces, signs and digits."""
    for odd, usual in _PLAIN.items():
        text = text.replace(odd, usual)
    return text if text.isascii() else text.translate(_FULL_WIDTH)


def _line_blocks(opener: Opener) -> Iterator[tuple[list[str], bool]]:
    with decoding(opener) as file:

        def read() -> str:
            return file.read(_BLOCK_CHARACTERS) + file.readline(limits.LINE_CHARACTERS + 1)

        text, last = read(), False
        while not last:
            following = read()
            if last := len(following) < _BLOCK_CHARACTERS:  # so a footer is never split
                text = (text + following).rstrip("\0")
            yield _split(text if last else text.removesuffix("\n")), last
            text = following


def _split(text: str) -> list[str]:
    if "\0" in text:
        raise InputError(
            "It holds zero bytes, so it is not plain text, and it is in no other format that can "
            "be read. A WFDB signal file needs its .hea header; else export it as CSV or EDF."
        )
    text = plain(text)
    if '"' in text:
        text = _BROKEN_CELL.sub(lambda row: _joined(row[0]), text)
    lines = text.split("\n")
    if max(map(len, lines)) > limits.LINE_CHARACTERS:
        raise InputError(
            f"A line is over the limit of {limits.LINE_CHARACTERS:,} characters. Save one sample "
            "a line."
        )
    return lines


def _joined(row: str) -> str:
    """On one line, with blank ones after it so that later lines keep their numbers."""
    return row.replace("\n", " ") + "\n" * row.count("\n")


def _encoding(head: bytes) -> str:
    for mark, encoding in _MARKS:
        if head.startswith(mark):
            return encoding
    # Digits in UTF-16 have a zero in every other byte.
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4 and min(even, odd) < max(even, odd) / 10:
        return "utf-16-be" if even > odd else "utf-16-le"
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        for page, words in _CODE_PAGES.items():
            if re.search(words, head.decode(page, "replace")):
                return page
        return "cp1252"
    return "utf-8"

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from picking import pick_channel

import cardiozoo as cz
from cardiozoo.io import limits
from cardiozoo.io.text import lines

NAN = np.nan


@pytest.fixture
def read(tmp_path):
    def read_text(text, encoding="utf-8", **options):
        path = tmp_path / "recording.csv"
        path.write_bytes(text.encode(encoding))
        return cz.read(path, **options)

    return read_text


def stamp(form, seconds, mark):
    if form == "clock":  # crosses midnight
        text = f"{pd.Timestamp('2024-02-29 23:59:59.7') + pd.Timedelta(seconds, 's'):%T.%f}"[:-3]
    elif form == "iso":
        return (pd.Timestamp("2024-02-29 23:59:59.7") + pd.Timedelta(seconds, "s")).isoformat()
    else:
        scale, offset, digits = {
            "s": (1, 0, 4),
            "ms": (1e3, 0, 0),
            "unix": (1, 1.7e9, 3),
            "unix ms": (1e3, 1.7e12, 0),
        }[form]
        text = f"{seconds * scale + offset:.{digits}f}"
    return text.replace(".", mark)


@st.composite
def saved_tables(draw):
    """A table's bytes in one of the ways people save it, and what it holds."""

    def one(*options):
        return draw(st.sampled_from(options))

    rng = np.random.default_rng(draw(st.integers(0, 2**16)))
    fs, width = one(125, 250, 360, 500), one(1, 2, 3)
    separator, mark = one(",", ", ", ";", "\t", " ", "   ", "|"), one(".", ",")
    clock = one(None, None, "s", "ms", "unix", "unix ms", "clock", "iso")
    header = one("none", "names", "units row", "brackets")
    if header == "none" and clock == "ms":
        clock = "s"
    case, spaced = one(str, str.upper, str.lower), not separator.strip(" ")
    values = np.round(rng.normal(0, one(1, 300), (300, width)), one(2, 4))
    values[rng.integers(2, 298, one(0, 5)), rng.integers(width)] = NAN
    quote = one('"{}"', *["{}"] * (mark not in separator))
    alone = width == 1 and not clock
    empty = one("NaN", "NA", *[""] * (not spaced and not alone))
    rows = [
        [empty if np.isnan(v) else quote.format(str(v).replace(".", mark)) for v in row]
        for row in values
    ]
    names = [case(name) for name in ("ECG", "Pleth", "Resp")[:width]]
    units = ["µV", "NU", "Ohm"][:width]
    labels, unit_row = list(names), list(units)
    if clock:
        rows = [[quote.format(stamp(clock, k / fs, mark)), *row] for k, row in enumerate(rows)]
        labels, unit_row = [case("Time"), *labels], ["ms" if "ms" in clock else "s", *unit_row]
        if one(False, True):
            del rows[100:140]
            values[100:140] = NAN
    top = {
        "none": [],
        "names": [labels],
        "units row": [labels, unit_row],
        "brackets": [[f"{a} ({b})" for a, b in zip(labels, unit_row, strict=True)]],
    }[header]
    if clock == "ms" and header == "names":
        labels[0] = case("time_ms")
    end = separator.strip(" ") * one(0, 1)
    text = [separator.join(row) + end for row in top + rows]
    for at in rng.integers(len(text), size=one(0, 3)):
        text.insert(at, one("", "  "))
    above = draw(
        st.lists(
            st.sampled_from(
                [
                    "Export of ward 3, bed 12, taken on 2024-02-29",
                    "# Filter: 0.5 - 40 Hz",
                    f"Name{separator}Erika Mustermann",
                    f"Date of birth{separator}12.08.1964",
                    "Gain = 200",
                    "",
                ]
            ),
            max_size=4,
        )
    )
    if not clock or one(False, True):
        form = one("# Sampling rate: {} Hz", "fs={}", f"Sample Rate{separator}{{}}")
        above.insert(0, case(form.format(fs)))
    newline = one("\n", "\r\n", "\r")
    encoding = one("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
    content = (newline.join(above + text) + newline * one(0, 1, 3)).encode(encoding)
    if header == "none":
        names = [f"channel {k + 1}" for k in range(width)]
    return content, fs, names, units if header in ("units row", "brackets") else None, values


@settings(max_examples=150)
@given(saved_tables())
def test_a_table_reads_back_the_same_however_it_is_saved(tmp_path, table):
    content, fs, names, units, values = table
    (tmp_path / "table.txt").write_bytes(content)
    recording = cz.read(tmp_path / "table.txt")
    assert (recording.fs, list(recording)) == (fs, names)
    np.testing.assert_array_equal(recording.to_dataarray().T, values)
    assert [channel.units for channel in recording.values()] == (units or [""] * len(names))
    assert "Mustermann" not in str(recording.to_dict(data=False))


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("ECG\n1,5\n2\n-0,25\n", {"ECG": [1.5, 2, -0.25]}),
        ("ECG\n1,5\n2,5\n", {"ECG": [1.5, 2.5]}),
        ("a,b\n1,5\n7,5\n", {"a": [1, 7], "b": [5, 5]}),
        ("512,-3\n510,4\n", {"channel 1": [512, 510], "channel 2": [-3, 4]}),
        ("a;b\n1.234,5;1\n2,5;7\n", {"a": [1234.5, 2.5], "b": [1, 7]}),
        ('a,b\n"1,234",0.5\n987,1\n', {"a": [1234, 987], "b": [0.5, 1]}),
        ("a;b\n1\xa0234,5;1\n\u22122,5;7\n", {"a": [1234.5, -2.5], "b": [1, 7]}),
        ("n,ecg\n0,5\n1,7\n2,6\n", {"ecg": [5, 7, 6]}),
        (",0\n0,5.5\n1,7.5\n2,6.5\n", {"0": [5.5, 7.5, 6.5]}),
        ('"ecg","abp"\n"1",5,8\n"2",7,9\n', {"ecg": [5, 7], "abp": [8, 9]}),
        ("ecg,event\n5,\n7,cough\n6,\n", {"ecg": [5, 7, 6]}),
        ("name,ecg\nErika,5\nErika,7\n", {"ecg": [5, 7]}),
        ("a,a,\n5,1,\n,,\n6,9,\n,,\n", {"a": [5, NAN, 6], "a (2)": [1, NAN, 9]}),
        ('ecg\n5\n""\n\n6\ninf\n', {"ecg": [5, NAN, 6, np.inf]}),
        ("# ecg abp\n5 8\n# paused\n7 9\n", {"ecg": [5, 7], "abp": [8, 9]}),
        ("a,b\n5.5,8\n7.5,9\nEnd of data\nRows,2\n", {"a": [5.5, 7.5], "b": [8, 9]}),
        ("a,b,c\n5,8,1\n7,9,4\n6,1", {"a": [5, 7], "b": [8, 9], "c": [1, 4]}),
        ("gain,bits\n200,12\necg,abp\n5.5,8\n7,9\n", {"ecg": [5.5, 7], "abp": [8, 9]}),
        ("Patient,Erika\n5.5,8\n1,9\n", {"channel 1": [5.5, 1], "channel 2": [8, 9]}),
        (
            "Date born 12.08.1964\n5 8 1\n1 9 0\n",
            {"channel 1": [5, 1], "channel 2": [8, 9], "channel 3": [1, 0]},
        ),
        ("a,ecg,mark\n9,5.5\n2,7\n4,6\n", {"a": [9, 2, 4], "ecg": [5.5, 7, 6], "mark": [NAN] * 3}),
        ("Patient Erika\n5.5\n1\n", {"channel 1": [5.5, 1]}),
        ("Erika Mustermann\n5.5\n1\n", {"channel 1": [5.5, 1]}),
        (
            "ChannelTitle=\tECG\tBP\n0\t5\t8\n0.01\t7\t9\n0.02\t1\t2\n",
            {"ECG": [5, 7, 1], "BP": [8, 9, 2]},
        ),
        ("a,b\n-,-\n５,8\n#DIV/0!,9\n6,1\n", {"a": [5, NAN, 6], "b": [8, 9, 1]}),
        ('ecg,note\n5,"two\nlines"\n7,ok\n6,ok\n', {"ecg": [5, 7, 6]}),
        ("HR,ecg\n60,5.5\n61,7\n", {"HR": [60, 61], "ecg": [5.5, 7]}),
        (
            "a,ecg,mark\n9,5.5\n2,7,1\n4,6\n",
            {"a": [9, 2, 4], "ecg": [5.5, 7, 6], "mark": [NAN, 1, NAN]},
        ),
        ("sec\tCH1\n\t1500\n0\t0.5\n0.01\t0.7\n", {"CH1": [0.5, 0.7]}),
        pytest.param("ecg\n" + "nan\n" * 2000 + "0.5\n", {"ecg": [NAN] * 2000 + [0.5]}, id="late"),
        ("ecg,abp\n(0.01),90\n0.5,91\n(2),92\n", {"ecg": [-0.01, 0.5, -2], "abp": [90, 91, 92]}),
        ("abp,ecg\n90,0.01-\n91,0.5-\n92,2\n", {"abp": [90, 91, 92], "ecg": [-0.01, -0.5, 2]}),
        ("ecg\n0,01-\n1,5\n2,5-\n", {"ecg": [-0.01, 1.5, -2.5]}),
        ("a;b\n(1.234,5);\u20131\n(2,5);7\n", {"a": [-1234.5, -2.5], "b": [-1, 7]}),
        ("!\n512\n!\nLeads off!\n510\n", {"channel 1": [NAN, 512, NAN, NAN, 510]}),
        ("512 8\n!\n510 9\n", {"channel 1": [512, NAN, 510], "channel 2": [8, NAN, 9]}),
        ("ecg,ir\n512,8\n!\n510,9\n", {"ecg": [512, NAN, 510], "ir": [8, NAN, 9]}),
        ("ecg,ir\n!\n512,8\n510,9\n", {"ecg": [NAN, 512, 510], "ir": [NAN, 8, 9]}),
        ("ECG 512\nECG 510\n", {"ECG": [512, 510]}),
        ("1560279825.0\n100.0\n0.5\n0.7\n", {"channel 1": [0.5, 0.7]}),
    ],
)
def test_layouts(read, text, expected):
    np.testing.assert_equal({k: v.values for k, v in read(text, fs=100).items()}, expected)


@pytest.mark.parametrize(
    ("line", "fs"),
    [
        ("Sample Rate,511.992 hertz", 511.992),
        ("Messrate,511,992 Hertz", 511.992),
        ("# Sampling Rate (Hz):= 1000.00", 1000),
        ('# {"device": {"sampling rate": 100, "mode": 0}}', 100),
        ("sampling_frequency_hz: 128", 128),
        ("Fs = 1 kHz", 1000),
        ("Fréquence d'échantillonnage;256", 256),
        ("ECG recorded at 300 Hz", 300),
        ("Sample interval: 0.00277778 s", 360),
        ("2 msec/sample", 500),
        ("Notch filter: 50 Hz\nRate: 200 Hz", 200),
    ],
)
def test_rate_in_the_preamble(read, line, fs):
    assert read(f"{line}\necg\n0.5\n0.7\n").fs == fs


@pytest.mark.parametrize(
    "text",
    [
        "0.5\n0.7\n0.1\n",
        "sample,ecg\n0,5\n1,7\n2,6\n",
        "time,ecg\n0,5\n1,7\n2,6\n3,1\n",
        "0,5.5\n4,7.5\n8,6.5\n12,1.5\n",
        "time,ecg\n12:30,5\n12:31,7\n12:32,6\n",
        "Low-pass filter frequency: 150 Hz\nHeart rate: 72\necg\n5\n7\n",
        "Sample rate: 1,000 Hz\necg\n5\n7\n",
        "Sample rate: 250\nSample rate: 500\necg\n5\n7\n",
        "fs: 500\ntime (s),ecg\n0,5\n0.004,7\n0.008,6\n",
    ],
)
def test_the_rate_is_never_guessed(read, text):
    with pytest.raises(cz.InputError, match="--fs"):
        read(text)
    recording = read(text, fs=250)
    assert (recording.fs, len(recording)) == (250, 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "empty"),
        ("time,ecg\n", "empty"),
        ("signal,value\n" + "ECG,1.5\nABP,80\n" * 20, "take turns"),
        ("ecg\n1\n2\noops\n3\n4\n", "Line 4 has 'oops'"),
        ("a,b\n1.5,2\n3,4\n5,6,7\n8,9\n", "Line 4 has 3 cells"),
        ("a b\n1.5 2\n3 4\n5\n8 9\n", "Line 4 has 1 cells"),
        ("ecg,abp\nabout 1,2\n3,4\n5,6\n", "Line 2 has 'about 1'"),
        ("12,5\n11,5\n13,5\n", "decimal comma"),
        ("time,ecg\n0,004,1,5\n0,008,1,7\n", "semicolons"),
        ("ecg\n987\n1.023\n995\n", "thousands"),
        ("time (s),ecg\n0.02,1\n0.01,2\n0,3\n", "backwards"),
        ("fs: 500\necg\n1\n2\n", "contradicts"),
        ("a," * limits.LINE_CHARACTERS, "limit of 100,000 characters"),
        (("1," * 1100 + "\n") * 300, "limit of 256 rows"),
        ("time,ECG\n" + "".join(f"{k},0.{k} mV\n" for k in range(9)), "ECG holds '0.0 mV'"),
        ("(512,300)\n(510,301)\n", "a pair or one negative number"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals_name_the_cause(read, text, cause):
    with pytest.raises(cz.InputError, match=cause):
        read(text, fs=100)


@pytest.mark.parametrize(
    ("encoding", "name", "units"),
    [
        ("cp1251", "ЭКГ", "мВ"),
        ("cp932", "心電図", "μV"),
        ("gbk", "心电图", "mV"),
        ("cp850", "EKG", "µV"),
    ],
)
def test_legacy_code_pages(read, encoding, name, units):
    channel = pick_channel(read(f"x;{name} ({units})\n1;5\n1;7\n", encoding, fs=100), "ecg")
    assert (channel.name, channel.units) == (name, units)


def test_parts_and_line_numbers_across_blocks(read, monkeypatch):
    monkeypatch.setattr(lines, "_BLOCK_CHARACTERS", 1000)
    rows = [f"{k / 100},{k % 17}" for k in range(3000) if not 1000 <= k < 1200]
    expected = np.arange(3000.0) % 17
    expected[1000:1200] = NAN
    text = "\n".join(["time,ecg", *rows, "The end"])
    for start, stop in [(0, 30), (9, 13), (10.5, 11), (11, 99)]:
        part = read(text, start=start, stop=stop)
        np.testing.assert_array_equal(part["ecg"], expected[round(100 * start) : round(100 * stop)])
    damaged = text.replace("\n25.0,1\n", "\n25.0,x\n")
    assert read(damaged, stop=20).sizes["time"] == 2000
    with pytest.raises(cz.InputError, match="Line 2302 has 'x'"):
        read(damaged)

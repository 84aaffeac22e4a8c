"""Random edits to small files. CARDIOZOO_FUZZ sets how many are tried of each."""

import os
import random
import re

import edfio
import numpy as np
import pytest

import cardiozoo as cz

ROWS = [(k / 100, (k * 7 % 11 - 5) / 4, 80 + k % 3) for k in range(12)]


def table(form):
    return "".join(form.format(*row) + "\n" for row in ROWS)


LABCHART = (
    "Interval=\t0.01 s\nExcelDateTime=\t4.5e+04\tx\nTimeFormat=\tStartOfBlock\n"
    "ChannelTitle=\tECG\tBP\nRange=\t2 mV\t10 V\nUnitName=\t*\tmmHg\n" + table("{}\t{}\t{}")
)
SEEDS = {
    "plain.csv": "Rate: 100 Hz\ntime;ECG;ABP\ns;mV;mmHg\n" + table("{};{};({})").replace(".", ","),
    "clock.txt": "time ECG\n" + table("12:00:0{:.2f} {}"),
    "labchart.txt": LABCHART + LABCHART.replace("4.5e", "4.50001e"),
    "acq.txt": "a.acq\n10 msec/sample\n2 channels\nECG\nmV\nBP\nmmHg\nsec,CH1,CH2\n,12,12\n"
    + table("{},{},{},"),
    "serial.log": table("10:00:0{:.3f} -> ECG:{},IR:{}") + "!\n",
    "row.txt": "fs=100\nECG," + table("{1},{2},{0},").replace("\n", "") * 2,
    "opensignals.txt": '# {"a": {"sampling rate": 100, "column": ["nSeq", "DI", "CH1"], "label": '
    '["CH1"], "sensor": ["ECG"], "position": 0}}\n' + table("{2}\t0\t{1}"),
    "sub-1_physio.json": '{"SamplingFrequency": 100, "StartTime": -1, "Columns": ["cardiac", "x"], '
    '"x": {"Units": "V"}}',
    "one.hea": "w 2 100/1(0) 12 10:00:00\nw.dat 16x2:1+2 200(0)/mV 16 0 0 0 0 II\n"
    "w.dat 16 1E1 12 0\n",
    "many.hea": "w/3 1 100 30\nw 12\n~ 6\nw 12\n",
    "aecg.xml": '<AnnotatedECG a="b"><component><series><component><sequenceSet><component>'
    '<sequence><code code="TIME_ABSOLUTE"/><value><head value="20240229120000.5"/><increment '
    'value="0.01" unit="s"/></value></sequence></component><component><sequence><code code="II"/>'
    '<value><origin value="1" unit="mV"/><scale value="2" unit="uV"/><digits>1 2 3</digits></value>'
    "</sequence></component></sequenceSet></component></series></component></AnnotatedECG>",
    "r.edf": edfio.Edf([edfio.EdfSignal(np.arange(30.0), 10, label="ECG")], annotations=[])
    .to_bytes()
    .replace(b"EDF+C", b"EDF+D")
    .decode("latin-1"),
}
SCRAPS = [*'\t\n\r ,;:="#!()[]{}-+./~\0µ²', "", "0", "-1", "nan", "inf", "1e99", "1e999", "9" * 25]


def edited(text, rng, keep_length):
    for _ in range(rng.randint(1, 3)):
        token = rng.choice([*re.finditer(rng.choice([r"[\w.]+|\W|$", r".*\n?"]), text)])
        scrap = rng.choice([rng.choice(SCRAPS), token[0] * 2, token[0] + rng.choice(SCRAPS), ""])
        end = token.start() + len(scrap) if keep_length else token.end()
        text = text[: token.start()] + scrap + text[end:] * (rng.random() > 0.03)
    return text


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", SEEDS)
def test_our_parsers_end_in_a_result_or_a_message_of_their_own(tmp_path, name):
    (tmp_path / "w.dat").write_bytes(bytes(range(100)))
    (tmp_path / "w.hea").write_text("w 1 100 12\nw.dat 16\n")
    (bids := tmp_path / "sub-1_physio.tsv").write_text(table("{1}\t{2}"))
    rng, path = random.Random(name), tmp_path / name
    for trial in range(int(os.environ.get("CARDIOZOO_FUZZ", 25))):
        text = edited(SEEDS[name], rng, name == "r.edf") if trial else SEEDS[name]
        path.write_bytes(text.encode("latin-1"))
        try:
            recording = cz.read(
                bids if ".json" in name else path, rng.choice([None, 100][: trial + 1]), stop=99
            )
        except cz.InputError as error:
            # A cause means that the last resort caught what a parser should have.
            assert (bool(trial), error.__cause__, "\n" in str(error)) == (True, None, False), text
        else:
            assert recording.sizes["time"] > 0 < recording.attrs["fs"] < np.inf, text

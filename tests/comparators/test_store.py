"""The stored format is kept for good: data/experiment-3.jsonl is version 1, and must always be readable."""

import codecs
import json
import math
import sys
from dataclasses import replace
from pathlib import Path

import pytest

from almton_comparators.experiments.protocols import experiment
from almton_comparators.experiments.store import StoreError, open_store

SAMPLE = (Path(__file__).parent / "data" / "experiment-3.jsonl").read_bytes()
LINES = SAMPLE.splitlines(keepends=True)
SETTINGS = json.loads(LINES[0])["settings"]


@pytest.fixture
def stored(tmp_path):
    def opened(data=None, writing=True):
        if data is not None:
            opened.path.write_bytes(data)
        return open_store(tmp_path, experiment(3), writing=writing)

    opened.path = tmp_path / "experiment-3.jsonl"
    return opened


@pytest.mark.parametrize(
    "data",
    [
        SAMPLE,
        codecs.BOM_UTF8 + SAMPLE,
        SAMPLE.replace(b"\n", b"\r\n"),
        SAMPLE.replace(b"\n", b"\n\n"),
        SAMPLE.rstrip(),
        SAMPLE + SAMPLE,
        SAMPLE + LINES[-1],
        SAMPLE.replace(b'"nit"', b'"added later": 1, "nit"'),
    ],
    ids=["plain", "bom", "crlf", "blank lines", "no last newline", "joined", "repeated run", "new field"],
)
def test_version_1_is_read_and_extended(stored, data):
    with stored(data) as store:
        assert len(store.records) == 11
        run = store.records["fixed-start", "valley"]
        assert (run.result, run.path[0], len(run.path)) == ("success", [0.5, 0.0], run.nit + 1)
        assert run.fun == pytest.approx(-0.5190288)
        store.prepare(SETTINGS)
        store.add(replace(run, method="new", fun=math.inf, x=[math.nan, 1.0]))
    with stored() as store:
        assert len(store.records) == 12
        assert math.isnan(store.records["fixed-start", "new"].fun)
    json.loads(stored.path.read_bytes().splitlines()[-1], parse_constant=pytest.fail)


def test_a_file_cut_at_any_byte_resumes_to_the_same_file(stored):
    whole = b"".join([*LINES[:2], LINES[-1]])
    with stored(whole) as store:
        runs = dict(store.records)
    for length in range(len(whole)):
        with stored(whole[:length]) as store:
            store.prepare(SETTINGS)
            for key, run in runs.items():
                if key not in store.records:
                    store.add(run)
        assert stored.path.read_bytes() == whole


@pytest.mark.parametrize(
    ("data", "words"),
    [
        (b"my notes", "Line 1 .* Choose another --out"),
        (b"".join(LINES[1:]), "not the header"),
        (SAMPLE.replace(b'"version": 1', b'"version": 2'), "format version 2"),
        (SAMPLE.replace(b'"experiment": 3', b'"experiment": 1'), "experiment 1"),
        (SAMPLE.replace(b'"maxiter": 1000', b'"maxiter": 5'), "maxiter is 5 there and 1000 here"),
        (SAMPLE + SAMPLE.replace(b'"gtol": 1e-08', b'"gtol": 0.1'), "other settings: gtol"),
        (LINES[0] + LINES[1][:30] + b"\n" + LINES[2], "Line 2 .* not JSON. Delete the line"),
        (SAMPLE.replace(b'"nit": 0', b'"nit": "0"'), "'nit' cannot be '0'"),
        (SAMPLE.replace(b'"success"', b'"SUCCESS"'), "'result' cannot be"),
        (SAMPLE.replace(b"basin/0,0", b"basin/0,99"), "no case 'basin/0,99'"),
        (SAMPLE.replace(b'"x": [', b'"x": [0, '), "2 coordinates"),
        (SAMPLE.replace(b"singular", b"singuli\xe8re"), "Line 2 .* not UTF-8"),
        (SAMPLE.decode().encode("utf-16"), "UTF-8"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_cannot_be_trusted_is_refused_and_left_alone(stored, data, words):
    with pytest.raises(StoreError, match=words), stored(data) as store:
        store.prepare(SETTINGS)
    assert stored.path.read_bytes() == data


@pytest.mark.skipif(sys.platform == "win32", reason="no lock is taken on Windows")
def test_one_writer_at_a_time_but_anyone_may_read(stored):
    with stored(SAMPLE):
        with pytest.raises(StoreError, match="Another command"), stored():
            pass
        with stored(writing=False) as reader:
            assert len(reader.records) == 11

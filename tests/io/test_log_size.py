"""Logs that are long, wide or mostly blank."""

import gzip
import os
import threading
import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_array_equal

import learnrmpc as lr
from learnrmpc.io.logs import decoding, formats, kinds, parsers, rows
from learnrmpc.io.logs.reading import read_table


@pytest.fixture
def read(tmp_path):
    def read(content, columns=("t", "x"), **options):
        (tmp_path / "log.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(tmp_path / "log.csv", columns, **options)

    return read


@pytest.mark.parametrize("filler", [" ", "(", " ["])
def test_a_header_with_a_long_name(read, filler):
    text = f"t,a{filler * 50_000}b,x [m]\n0,1,2\n"
    assert read(text).values.tolist() == [[0, 2]]


def test_a_line_has_a_limit_but_padding_does_not_count(read):
    too_many = decoding.MAX_LINE_CHARACTERS + 1
    for filler in " \0":
        with pytest.raises(lr.InputError, match="line 3: the line is longer than the limit"):
            read(f"t,x\n0,1\n{filler * 2 * too_many}1,2\n")
    assert read("t,x\n0,1" + "\0" * 2 * too_many).values.tolist() == [[0, 1]]


@pytest.mark.parametrize("blank", ["\n", "  \r\n", ",\n"])
def test_blank_lines_are_not_looked_at_one_by_one(read, monkeypatch, blank):
    looked_at = []
    kind = kinds.RowJudge.kind
    monkeypatch.setattr(kinds.RowJudge, "kind", lambda *given: looked_at.append(1) or kind(*given))
    table = read("t,x\n0,1.5\n" + blank * 300_000 + "1,2.5\n")
    assert table.lines.tolist() == [2, 300_003]
    assert len(looked_at) < 100
    assert ["line 3:" in note for note in table.notes] == ([True] if "," in blank else [])


def test_lines_without_a_sample_have_a_limit(read, monkeypatch):
    monkeypatch.setattr(rows, "MAX_OTHER_LINES", 10)
    assert len(read("t,x\n" + ("0,1\n" + "#\n" * 10) * 3).values) == 5
    with pytest.raises(lr.InputError, match="line 3: from here on, more than the limit of 10"):
        read("t,x\n0,1\n" + "#\n" * 11)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16", "utf-32", "cp932"])
@pytest.mark.parametrize("size", [1, 3, 7])
def test_a_chunk_may_end_anywhere(read, monkeypatch, encoding, size):
    monkeypatch.setattr(formats, "_CHUNK_BYTES", size)
    table = read("題\r\nt,速度\r\n0,1.5\r\n\r\n1,2.5".encode(encoding), ["t", "速度"])
    assert table.values.tolist() == [[0, 1.5], [1, 2.5]]
    assert table.lines.tolist() == [3, 5]


def test_a_stated_encoding_needs_no_mark_and_is_checked(read):
    assert read("t,x\n0,1\n".encode("utf-16-le"), encoding="utf-16").values.tolist() == [[0, 1]]
    with pytest.raises(lr.InputError, match="line 3: this is not utf-8"):
        read(b"t,x\n0,1\n# \xb0\n", encoding="utf-8")


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs named pipes")
def test_a_pipe_is_read(tmp_path):
    os.mkfifo(path := tmp_path / "log")
    threading.Thread(target=path.write_bytes, args=[gzip.compress(b"t,x\n0,1\n")], daemon=True).start()
    assert lr.read_log(path, ["x", "t"]).tolist() == [[1, 0]]


def test_the_text_of_a_long_log_is_never_held_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(formats, "_CHUNK_BYTES", 2**14)
    monkeypatch.setattr(parsers, "ARROW_CHARACTERS", np.inf)  # its memory is not traced
    count = 20_000
    path = tmp_path / "log.csv"
    path.write_bytes(("t,x,R [Ω]\r\n" + f"0.5,1.5,{'1' * 100}\r\n" * count).encode())
    read_log = lr.read_log
    tracemalloc.start()
    try:
        values = read_log(path, ["t", "x"])
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_array_equal(values, np.tile([0.5, 1.5], (count, 1)))
    assert peak < path.stat().st_size / 2

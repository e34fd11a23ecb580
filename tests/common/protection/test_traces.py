import json

import pytest

from stillwire import FormatError
from stillwire.common.protection.channel import Channel
from stillwire.common.protection.traces import parse_recording

DIGITS = "0011010000"


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
@pytest.mark.parametrize("separator", ["", "\n", "\r\n", "\r", ",", ", ", ";", "\t", " ", '","', ".0\n"])
def test_however_it_was_saved(encoding, separator):
    recording = parse_recording(f"# météo\r\nlost\r\n{separator.join(DIGITS)}\r\n\r\n".encode(encoding))
    assert "".join(str(int(lost)) for lost in recording.losses) == DIGITS
    assert (recording.channel.loss, recording.channel.burst) == (0.3, 1.5)


def probe_line(**fields):
    return json.dumps({"version": 1, "host": "a", "port": 7, "sent": 100, "loss": 0.1, "mean_burst": 1} | fields) + "\n"


def test_rounds_are_pooled_and_a_half_written_one_is_left_out_with_a_word(caplog):
    channel = parse_recording((probe_line() + probe_line(loss=0.3, mean_burst=3) + probe_line()[:20]).encode()).channel
    assert (channel.loss, channel.burst) == pytest.approx((0.2, 2))
    assert "line 3" in caplog.text


@pytest.mark.parametrize("layout", ["{}\n{},\n", "{},\n{},", "{},{}", "[{},\r\n{}]\r\n", "[\n{},\n{},\n]"])
def test_rounds_in_an_array_or_with_commas(layout):
    text = layout.format(probe_line().strip(), probe_line(loss=0.3).strip())
    assert parse_recording(text.encode()).channel.loss == pytest.approx(0.2)


@pytest.mark.parametrize("separator", ["", ",", "\r\n", ".0\n"])
def test_a_trace_of_many_chunks(separator):
    text = f"0{separator}" * 1_200_000 + f"1{separator}" * 400_000
    assert parse_recording(text.encode()).channel == Channel(0.25, 400_000)
    with pytest.raises(FormatError, match=f"line {text.count(chr(10)) + 1} holds 'x'"):
        parse_recording(f"{text}x".encode())


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no 0s or 1s"),
        ("0101\n0121\n", "line 2 holds '2'"),
        ("0.1,0.1", "line 1 holds '.'"),
        ("0\n1\nlost\n", "line 3"),
        ("seq,lost\n0,0\n1,1\n", "several columns"),
        ("lost\nNaN\n0\n", "line 2 has a missing value"),
        ("0\n#N/A\n1\n", "line 2 has a missing value"),
        ("0,,1", "missing value"),
        ("{", "not valid JSON"),
        (probe_line() + probe_line().replace("}", ",}"), "not valid JSON, from line 2"),
        ("{}", "not a result"),
        (probe_line(version=2), "version 2"),
        (probe_line(loss=7), "out of range"),
        (probe_line() + probe_line(host="b"), "several hosts"),
        (probe_line(received=0, error="no echo"), "no answer"),
    ],
)
def test_what_is_not_a_trace_names_the_cause(text, cause):
    with pytest.raises(FormatError, match=cause):
        parse_recording(text.encode())

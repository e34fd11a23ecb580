"""Capacity traces, and the commands that take them."""

import json
from pathlib import Path

import pytest

from stillwire import FormatError
from stillwire.simulation.capacity import Chances, Even, Stepped, parse_capacity
from stillwire.simulation.pipe import Pipe

PLAIN = "10\n10\n25\n40\n"


def test_a_chance_carries_its_bytes_and_one_that_is_missed_is_lost():
    pipe = Pipe(parse_capacity(PLAIN.encode()), 0.0)
    offered = [(1000, 0.0), (1000, 0.0), (1000, 0.0), (1, 0.0), (100, 0.026), (3000, 0.041)]
    assert [pipe.arrival(*each) for each in offered] == pytest.approx([0.01, 0.01, 0.01, 0.025, 0.04, 0.05])


def test_a_full_queue_drops():
    pipe = Pipe(Even(8000), 0.5, queue=2)
    assert [pipe.arrival(1000, 0) for _ in range(4)] == [1.5, 2.5, 3.5, None]
    assert (pipe.arrival(1000, 1), pipe.offered, pipe.dropped) == (4.5, 5000, 1000)


def test_a_step_changes_the_rate():
    pipe = Pipe(Stepped(8000, 800, 1.5), 0.0)
    assert [pipe.arrival(1000, 0) for _ in range(2)] == pytest.approx([1, 6.5])


@pytest.mark.parametrize(
    "data",
    [
        PLAIN.encode("utf-8-sig"),
        PLAIN.replace("\n", "\r\n").encode("utf-16"),
        b'# from the roof\nmillisecond\n 10 \n\n10,\n"25"\n40.0',
        b"1700000000000\n1700000000010\n1700000000010\n1700000000025\n1700000000040\n",
    ],
)
def test_a_trace_is_read_however_it_was_saved(data):
    trace = parse_capacity(data)
    assert trace == Chances([*trace.moments[:-4], 0.01, 0.01, 0.025, 0.04], 0.04, 1500) and len(trace.moments) <= 5


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no capacity"),
        ("0\n0\n", "no capacity"),
        ("5\n3\n", "line 2 goes back"),
        ("1\n2.5\n", "line 2 is not"),
        ("1\n#N/A\n3", "line 2 is not"),
        ("1 1500\n", "line 1 is not"),
        ("0101" * 9, "line 1 is not"),
    ],
)
def test_what_is_no_trace_is_named(text, cause):
    with pytest.raises(FormatError, match=cause):
        parse_capacity(text.encode())


def test_simulate_loses_what_overruns_the_trace(cli, folder):
    Path("cell.down").write_text("".join(f"{10 * step}\n" for step in range(1, 101)))
    flags = ("--scheme=layered", "--trials=3", "--json", "--capacity", "cell.down", "--queue=5")
    within, beyond = (json.loads(cli("simulate", folder, *flags, *more)[1]) for more in ((), ("--rate=2400kbit",)))
    assert (within["channel"], within["measured_loss"]) == ("cell.down", 0)
    assert beyond["measured_loss"] == pytest.approx(0.36, abs=0.06) == beyond["loss"]
    assert beyond["mean_psnr_db"] < within["mean_psnr_db"]
    assert cli("simulate", folder, "--queue=5")[0] == 2


def test_the_demo_replays_a_trace(cli, folder):
    Path("cell.down").write_text("50\n" * 4)
    status, out, _ = cli("demo", folder / "photo.png", "--capacity", "cell.down", "--rtt=20ms", "--no-view")
    assert status == 0 and "960 kbit/s on average with 0% loss" in out and "complete" in out
    assert cli("demo", "--capacity", folder / "photo.png", "--no-view")[0] == 1

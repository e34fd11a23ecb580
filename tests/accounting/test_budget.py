"""`--budget`: the bytes are counted where they cross the link, not taken from the camera's word."""

import asyncio
import random
import sqlite3
import time
from datetime import UTC, datetime
from types import SimpleNamespace

import pytest
from hypothesis import given
from hypothesis import strategies as st
from scenes import unrelated
from virtual_time import in_virtual_time

import stillwire
from stillwire.common.links.address import parse_address
from stillwire.common.protection.channel import Channel
from stillwire.common.system.runtime import cancel
from stillwire.pushing import new_upload
from stillwire.receiver.inbox import store
from stillwire.receiver.storage.marks import read_mark
from stillwire.sender.push import meter
from stillwire.sender.push.allowance import DAY, Allowance, Budget, parse_budget
from stillwire.simulation.relay import Relay

NOON = datetime(2027, 2, 10, 12, tzinfo=UTC).timestamp()


def counting(relay):
    total = SimpleNamespace(bytes=0)

    def count(datagram, upward):
        total.bytes += len(datagram) + 28

    relay.drop = count
    return total


@pytest.fixture
def clocks(monkeypatch):
    """The camera's wall clock and uptime, and the inbox's clock."""
    now = SimpleNamespace(wall=NOON, uptime=1000.0, base=NOON)
    monkeypatch.setattr(meter, "uptime", lambda: now.uptime)
    monkeypatch.setattr(time, "time", lambda: now.wall)
    monkeypatch.setattr(store, "time", SimpleNamespace(time=lambda: now.base))
    return now


@pytest.fixture
async def metered(site, clocks):
    for number in range(8):
        unrelated(number, (480, 360)).save(site.card / f"{number}.png")
    async with Relay(site.port, Channel(0)) as relay:
        site.port = relay.port
        yield counting(relay)


@pytest.mark.parametrize(
    ("text", "budget"),
    [
        ("50MB/month", (50_000_000, "month")),
        (" 1.5 GB per Week", (1_500_000_000, "week")),
        ("60kB a day", (60_000, "day")),
    ],
)
def test_a_budget_as_typed(text, budget):
    assert parse_budget(text) == budget


@pytest.mark.parametrize("text", ["50MB", "50MB/year", "/day", "50Mb/month", "1kB/day", "100kB/month", "-5MB/day"])
def test_what_is_no_budget(text):
    with pytest.raises(stillwire.UsageError):
        parse_budget(text)


async def test_eight_pictures_get_previews_and_two_runs_stay_within_a_day(site, metered):
    first, second = await site.put(budget="60kB/day"), await site.put(budget="60kB/day")
    assert len(site.names) == 8 and first.upload.is_held_back and second.missing
    assert 40_000 < metered.bytes < 60_000


@pytest.mark.parametrize("jump", [40 * DAY, -NOON, -2 * DAY])
async def test_a_jump_of_its_clock_and_restarts_give_no_more_but_a_new_day_does(site, metered, clocks, jump):
    await site.put(budget="60kB/day")
    clocks.wall += jump
    for uptime in range(12):
        clocks.uptime = 50.0 - uptime
        await site.put(budget="60kB/day")
    assert metered.bytes < 60_000
    for _ in range(2):
        clocks.base, before, clocks.uptime = clocks.base + DAY, metered.bytes, clocks.uptime + DAY
        await site.put(budget="60kB/day")
        assert 40_000 < metered.bytes - before < 60_000


async def test_a_camera_with_no_clock_that_is_switched_off_between_runs_learns_of_the_new_day(site, metered, clocks):
    clocks.wall, clocks.uptime = 30.0, 30.0
    await site.put(budget="60kB/day")
    clocks.base, before = clocks.base + DAY, metered.bytes
    for _ in range(12):  # it calls less often the more of its reserve it has used
        await site.put(budget="60kB/day")
    assert 40_000 < metered.bytes - before < 60_000


async def test_power_cuts_and_runs_side_by_side_cannot_overspend(site, metered, monkeypatch):
    rng = random.Random(1)
    with monkeypatch.context() as patch:
        patch.setattr(meter.BudgetMeter, "close", lambda self: None)
        for _ in range(4):
            limit = metered.bytes + rng.randrange(2000, 9000)
            async with site.running(budget="100kB/day") as run:
                await run.until(lambda limit=limit: metered.bytes > limit)
    await asyncio.gather(site.put(budget="100kB/day"), site.put(budget="100kB/day"))
    assert 50_000 < metered.bytes < 100_000 and len(site.names) == 8


async def test_lost_packets_count_too(site, clocks):
    for number in range(6):
        unrelated(number, (480, 360)).save(site.card / f"{number}.png")
    async with Relay(site.port, Channel(0.25), 0.02) as relay:
        site.port, total = relay.port, counting(relay)
        await site.put(budget="70kB/day")
        await asyncio.sleep(0.5)
        assert 35_000 < total.bytes < 70_000


async def test_a_large_picture_gets_a_small_preview(site, metered):
    unrelated(9, (1400, 1000)).save(site.card / "large.png")
    await site.put(budget="30kB/day")
    assert len(site.names) == 9 and metered.bytes < 30_000


async def test_nothing_is_sent_while_the_budget_cannot_be_counted(site, metered):
    (site.state / "stillwire/budget.db").mkdir(parents=True)
    run = await site.put(budget="1MB/day")
    assert metered.bytes == 0 and len(run.missing) == 8 and "cannot be counted" in run.messages[0]


def test_the_command_says_what_it_holds_back(cli, spawn, free_port, tmp_path):
    spawn("serve", "--inbox", tmp_path / "in", "--listen", to := f"127.0.0.1:{free_port()}").wait_for("serving")
    unrelated(0, (480, 360)).save("a.png")
    status, _, messages = cli("put", "a.png", "--to", to, "--name=cam", "--budget=12kB/day")
    assert status == 3 and "the budget holds back 1 pictures, 0 of them without a preview" in messages
    assert cli("put", "a.png", "--to", to, "--name=cam", "--budget=1MB/day")[0] == 0
    assert read_mark(tmp_path / "in/cam/a.png").grade.complete
    with sqlite3.connect(tmp_path / "state/stillwire/budget.db") as stored:
        assert stored.execute("PRAGMA user_version").fetchone() == (1,)


@in_virtual_time
async def test_a_watcher_spreads_detail_over_the_day_and_spends_little_in_an_outage(tmp_path, monkeypatch):
    monkeypatch.setattr(meter, "uptime", time.monotonic)
    monkeypatch.setattr("stillwire.common.links.dialling._WATCH_SECONDS", DAY)
    await asyncio.sleep(DAY - time.time() % DAY + 60)
    (card := tmp_path / "card").mkdir()
    for number in range(12):
        unrelated(number).save(card / f"{number}.png")
    async with stillwire.Sender(port=0, inbox=tmp_path / "in") as inbox, Relay(inbox.port, Channel(0)) as relay:
        total, said = counting(relay), []
        upload = new_upload(
            [card], parse_address(f"127.0.0.1:{relay.port}"), True, name="c", watch=True, budget="80kB/day"
        )
        upload.on_message, task = said.append, asyncio.create_task(upload.run())
        await asyncio.sleep(600)
        assert upload.previewed == 12 and total.bytes < 25_000 and "holds back" in said[0]
        await asyncio.sleep(DAY / 2)
        assert 25_000 < total.bytes < 48_000
        await asyncio.sleep(DAY / 2 - 900)
        assert 62_000 < total.bytes < 80_000
        before, count = total.bytes, relay.drop
        relay.drop = lambda *datagram: count(*datagram) or True
        await asyncio.sleep(DAY)
        assert total.bytes - before < 12_000
        relay.drop = count
        await asyncio.sleep(2 * DAY)
        assert not upload.unfinished
        await cancel(task)
        await upload.conclude()


@given(st.sampled_from(["day", "week", "month"]), st.integers())
def test_no_period_is_overspent_whatever_the_uptime_and_the_first_clock_say(period, seed):
    rng = random.Random(seed)
    budget, now, uptime, spent = Budget(3_000_000, period), NOON, 5.0, {}
    allowance = Allowance.begun(rng.choice([0, now, now + 400 * DAY]), uptime)
    for _ in range(150):
        now += (passed := rng.expovariate(3 / DAY))
        uptime = uptime + passed if rng.random() < 0.7 else rng.uniform(0, passed)
        allowance.advance(budget, uptime)
        calling = allowance.take(budget, 300, False) or allowance.take(budget, 300, True)
        if calling and rng.random() < 0.8:
            allowance.tell(budget, now)
            calling += allowance.take(budget, rng.choice([1e4, 1e9]), False)
        key = budget.span(int(now // DAY))
        spent[key] = spent.get(key, 0) + calling
    assert budget.shared / 40 < max(spent.values()) <= budget.size

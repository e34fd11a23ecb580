"""The two cores against scripted links, in virtual time."""

import math
import os
import random
from collections import Counter

import pytest
from virtual_link import OnePicture, World

from stillwire.common.spec import Spec
from stillwire.common.system.datagrams import Peer
from stillwire.common.wire.keys import KeyMismatch, Opener, Role, Sealer
from stillwire.common.wire.messages import TOKEN_LIFETIME, Code, Data, Flag, Query, Request, Status, Want, parse_message
from stillwire.common.wire.segments import Acknowledgement, Piece, StreamInfo
from stillwire.sender.transfer import first_flights
from stillwire.sender.transfer.tokens import RENEWAL_AGE, Tokens

KEY = bytes(range(32))
QUERY = Query(Want.PICTURE, "a.png", Spec()).to_bytes()


def completed(world, until=120.0):
    download = world.fetch()
    seconds = world.run(until)
    assert download.finished and not download.error and world.source.matches(download)
    return seconds


def data_times(world):
    return [when for when, datagram in world.sent if isinstance(parse_message(datagram), Data | Piece)]


@pytest.mark.parametrize("loss", [0, 0.2, 0.5])
@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize("in_order", [True, False])
def test_transfers_complete_through_loss_reordering_and_duplicates(loss, key, in_order):
    source = OnePicture(30_000, Spec(), key)
    for seed in range(25):
        world = World(
            loss=loss, burst=2, jitter=0.03, duplicates=0.1, seed=seed, key=key, source=source, in_order=in_order
        )
        assert completed(world) < 15
        assert not world.core.transfers


def test_no_single_loss_costs_a_timeout():
    source = OnePicture(49_152, Spec())
    clean = World(source=source)
    usual = completed(clean)
    for victim in range(len(clean.sent) + len(clean.requests)):
        world, counter = World(source=source), iter(range(10_000))
        world.drop = lambda datagram, upward, counter=counter, victim=victim: next(counter) == victim
        assert completed(world) < usual + 0.12


def test_the_first_round_trip_brings_the_start_of_the_stream():
    world = World(rtt=0.3)
    download = world.fetch()
    world.run(until=0.32)
    ((start, end),) = download.assembly.stream.known
    assert start == 0 and end > 1200


def test_fixed_pacing_is_evenly_spaced_bursts_of_sixteen():
    world = World(size=300_000, rtt=0.3, bit_rate=1e9, pacing="fixed")
    completed(world)
    times = [when for when in data_times(world) if 0.4 < when < 0.7]
    bursts = sorted(set(times))[1:6]
    assert [times.count(when) for when in bursts] == [16] * 5
    assert bursts[-1] - bursts[0] == pytest.approx(4 * 0.02, abs=0.003)


def test_a_first_contact_sends_only_a_first_window_until_reports_show_delivery():
    world = World(size=300_000, rtt=0.3, bit_rate=1e9)
    completed(world)
    assert sum(len(datagram) for when, datagram in world.sent if 0.4 < when < 0.75) < 21 * 1200


def test_a_late_timer_never_makes_a_burst_longer_than_sixteen():
    world = World(size=3_000_000, rtt=0.002, bit_rate=1e10)
    world.timer_step = 0.004
    completed(world)
    assert max(Counter(when for when in data_times(world) if when > 0.01).values()) == 16


def test_fixed_pacing_stays_and_adaptive_speeds_up():
    fixed, adaptive = (
        completed(World(size=3_000_000, rtt=0.01, bit_rate=2e8, pacing=p)) for p in ("fixed", "adaptive")
    )
    assert fixed > 3_000_000 / 1200 / 16 * 0.020
    assert adaptive < fixed / 8


@pytest.mark.parametrize(
    ("link", "most_dropped"),
    [
        ({"size": 400_000, "bit_rate": 1e6, "queue": 20}, 0.05),
        ({"size": 49_152, "bit_rate": 64e3, "queue": 20}, 0.05),
        ({"size": 2_000_000, "bit_rate": 10e6, "queue": 60, "loss": 0.2}, 0.05),
        ({"size": 2_000_000, "bit_rate": 10e6, "queue": 60, "jitter": 0.02}, 0.15),
        ({"size": 2_000_000, "bit_rate": 2e6, "queue": 3}, 0.15),
        ({"size": 2_000_000, "bit_rate": 1e6, "queue": 10, "policed": True}, 0.25),
    ],
)
def test_the_link_is_filled_but_not_flooded(link, most_dropped):
    world = World(**link)
    seconds = completed(world)
    assert 8 * world.down.carried / seconds / link["bit_rate"] > 0.75
    assert world.down.dropped / world.down.offered < most_dropped


def test_a_path_that_grows_longer_is_not_taken_for_a_queue_for_ever():
    world = World(size=4_000_000, rtt=0.05, bit_rate=10e6, queue=60, loss=0.1)
    world.at(1, lambda: setattr(world.down, "delay", 0.125))
    assert completed(world) < 12


def test_transfers_to_one_client_share_one_window():
    world = World(size=200_000, bit_rate=1e6, queue=20)
    for number in range(4):
        world.at(0.5 * number, world.fetch)
    world.run()
    assert len(world.finished_at) == 4
    assert world.down.dropped / world.down.offered < 0.05


def test_rate_caps_it():
    world = World(size=300_000, rate="500kbit")
    seconds = completed(world)
    assert 450e3 < 8 * world.down.offered / seconds < 520e3


@pytest.mark.parametrize("pacing", ["adaptive", "fixed"])
def test_sending_stops_when_feedback_stops(pacing):
    world = World(size=5_000_000, pacing=pacing)
    world.drop = lambda datagram, upward: upward and world.now > 0.5
    download = world.fetch()
    world.run(until=30)
    assert not download.finished
    assert max(data_times(world)) < 1.7
    assert not world.core.transfers


@pytest.mark.parametrize("key", [None, KEY])
@pytest.mark.parametrize(
    "fault", ["outage", "one-way outage", "new port", "new host", "restart", "restart, new secret"]
)
def test_a_transfer_survives(fault, key):
    world = World(size=1_000_000, bit_rate=5e6, key=key)
    if "outage" in fault:
        world.drop = lambda datagram, upward: 0.7 < world.now < 5.7 and (fault == "outage" or not upward)
    elif "restart" in fault:
        world.at(0.7, lambda: world.restart_sender(b"other" if "new" in fault else b"secret"))
    else:
        world.at(0.7, lambda: setattr(world, "address", ("192.0.2.1" if "port" in fault else "192.0.2.9", 6000)))
    assert completed(world) < (10 if "outage" in fault else 3.5)


def test_a_changed_picture_is_never_mixed_with_the_old():
    world = World(size=500_000, bit_rate=5e6, jitter=0.02)

    def replace():
        world.source = OnePicture(500_000, Spec(), seed=1)
        world.restart_sender(b"secret")

    world.at(0.6, replace)
    assert completed(world) > 1.4


def test_a_token_in_use_is_renewed():
    world = World(size=600_000, bit_rate=1200, queue=20)
    assert completed(world, until=10_000) > RENEWAL_AGE
    assert len({message.token for message in map(parse_message, world.requests[20:])}) == 2


@pytest.mark.parametrize("start", [0, 0.4])
def test_vanishing_large_datagrams_are_noticed(start):
    world = World(size=1_000_000)
    world.drop = lambda datagram, upward: len(datagram) > 600 and world.now >= start
    download = world.fetch()
    assert world.run() < 5
    assert download.too_large


def test_a_single_shot_sends_each_packet_once_and_counts_losses():
    spec = Spec(single_shot=True)
    world = World(spec=spec, source=OnePicture(49_152, spec))
    world.drop = lambda datagram, upward: isinstance(m := parse_message(datagram), Data) and m.sequence % 5 == 4
    download = world.fetch()
    assert world.run() < 1
    assert len(data_times(world)) == download.packets_sent == 50
    assert download.packets_received == 40


@pytest.mark.parametrize("key", [None, KEY])
def test_an_unvalidated_address_gets_at_most_three_times_its_bytes_and_is_soon_forgotten(key, monkeypatch):
    monkeypatch.setattr(first_flights, "MAX_REMEMBERED", 50)
    world, rng, sealer, best = World(key=key), random.Random(0), Sealer(key, Role.CLIENT), 0
    stolen = Tokens(b"secret", clock=lambda: 1000).issue(("192.0.2.2", 5000))
    for number in range(600):
        transfer, sent = rng.randbytes(8), 0
        kind = rng.choice([{}, {"flags": Flag.IN_ORDER, "acknowledgement": Acknowledgement()}])
        world.sent.clear()
        for serial in rng.sample(range(1, 12), 3):
            token, query = rng.choice([b"", b"", stolen, rng.randbytes(12)]), rng.choice([QUERY, QUERY, b""])
            request = Request(transfer, serial, token, query, **kind)
            datagram = sealer.seal(request.to_bytes(rng.choice([0, 400, 1100, 1200 - sealer.overhead, 1400])))
            datagram = rng.choice([datagram, datagram, datagram[:1] + b"\x31" + datagram[2:], datagram[:20]])
            world.core.receive(datagram, Peer(("192.0.2.1", 5000)), number / 100)
            sent += len(datagram)
            best = max(best, sum(len(answer) for _, answer in world.sent) / sent)
        answers = len(world.sent)
        world.core.poll(number / 100 + 0.005)
        assert len(world.sent) == answers and len(world.core.first_flights) <= 50
    assert 2.9 < best <= 3
    assert not world.core.transfers and not world.core.admission.transfers
    assert world.core.poll(100) is None


@pytest.mark.parametrize("by_port", [False, True])
def test_tokens_are_bound_to_host_time_and_secret_and_behind_a_proxy_to_the_port(by_port):
    now = [1000.0]
    tokens, address = Tokens(b"secret", by_port, lambda: now[0]), ("192.0.2.1", 5000)
    token = tokens.issue(address)
    assert tokens.age(token, address) == 0
    assert tokens.age(token, ("192.0.2.2", 5000)) is None
    assert tokens.age(token, ("192.0.2.1", 5001)) == (None if by_port else 0)
    assert Tokens(b"other", by_port, lambda: now[0]).age(token, address) is None
    now[0] += TOKEN_LIFETIME + 1
    assert tokens.age(token, address) is None


def test_late_requests_start_nothing():
    world = World()
    completed(world)
    world.sent.clear()
    for datagram in world.requests:
        if parse_message(datagram).token:
            world.core.receive(datagram, Peer(world.address), world.now)
    assert not world.sent and not world.core.transfers


def test_with_a_key_replays_and_forgeries_change_nothing():
    world = World(key=KEY)
    usual = completed(world)
    world.sent.clear()
    for datagram in world.requests:
        world.core.receive(datagram, Peer(world.address), world.now)
    assert not world.sent

    attacked = World(key=KEY)

    def forge():
        (download,) = attacked.downloads.values()
        refusal = Status(download.id, 1, Code.NOT_FOUND).to_bytes()
        old = [datagram for _, datagram in attacked.sent]
        damaged = [datagram[:-1] + bytes([datagram[-1] ^ 1]) for datagram in old]
        for datagram in (
            refusal,
            Sealer(os.urandom(32), Role.SENDER).seal(refusal),
            *attacked.requests,
            *damaged,
            *old[:5],
        ):
            attacked.to_client(datagram)

    attacked.at(0.16, forge)
    assert completed(attacked) == pytest.approx(usual)
    assert b"a.png" not in b"".join(attacked.requests)


def test_nonces_differ_across_sealers_and_when_the_counter_runs_out():
    sealers = [Sealer(KEY, Role.SENDER) for _ in range(50)]
    sealed = [sealer.seal(b"same") for sealer in sealers for _ in range(20)]
    sealers[0]._counter = 2**32 - 1
    sealed += [sealers[0].seal(b"same") for _ in range(3)]
    assert len({datagram[2:18] for datagram in sealed}) == len({datagram[18:] for datagram in sealed}) == len(sealed)
    assert {Opener(KEY, Role.SENDER).open(datagram) for datagram in sealed} == {b"same"}
    with pytest.raises(KeyMismatch):
        Opener(KEY, Role.CLIENT).open(sealed[0])


@pytest.mark.parametrize(
    ("limit", "words"),
    [
        ({"max_client_transfers": 2}, "this client is at its limit of 2 transfers"),
        ({"max_transfers": 2}, "it is at its limit of 2 transfers"),
        ({"max_client_request_rate": 2}, "this client is over its limit of 2 requests"),
        ({"max_request_rate": 2}, "it is over its limit of 2 requests"),
    ],
)
def test_past_a_limit_the_refusal_is_quick_and_others_are_served(limit, words):
    world = World(**limit)
    downloads = [world.fetch() for _ in range(3)]
    world.run()
    (refused,) = [download for download in downloads if download.error]
    assert words in str(refused.error)
    assert world.finished_at[refused.id] < 0.25
    assert sum(not download.error and download.assembly.complete for download in downloads) == 2


@pytest.mark.parametrize("in_order", [True, False])
def test_a_sender_that_never_completes_is_given_up_on(in_order):
    world = World(size=5000, in_order=in_order)
    download, packet = world.fetch(), world.source.packets.packet(0)
    for sequence in range(5000):
        segment = Piece(download.id, sequence, 7, 0, b"start", info=StreamInfo(5000))
        download.receive(segment if in_order else Data(download.id, sequence, b"", packet), 1200, 0, 0)
    assert "never add up" in str(download.error)
    assert download.packets_received < 2000
    assert world.run() == math.inf


def test_a_client_that_waits_for_its_turn_is_answered_meanwhile():
    world = World(size=5000, rtt=0.02, rate=64_000)
    completed(world)
    first_heard, began = {}, world.now
    world.on_arrival = lambda download: first_heard.setdefault(download.id, world.now - began)
    downloads = [world.fetch() for _ in range(20)]
    assert world.run() - began > 10 and all(world.source.matches(download) for download in downloads)
    assert max(first_heard.values()) < 1

"""Interfaces, scopes and MTUs, on a pair of virtual devices."""

import pytest
from namespace import in_namespace, needs_namespace
from PIL import Image
from samples import photo, same

pytestmark = needs_namespace

# A third device takes the default multicast route, so that an interface which is ignored shows.
DEVICES = """
ip link add decoy type veth peer name decoy2
ip link add near type veth peer name far
for name in decoy decoy2 near far; do ip link set $name addrgenmode none up; done
ip address add fe80::1/64 dev near nodad; ip address add fd00::1/64 dev near nodad
ip address add fe80::2/64 dev far nodad; ip address add fd00::2/64 dev far nodad
ip address add fd01::1/64 dev decoy nodad
ip -6 route add multicast ff15::/16 dev decoy table local
ready() { until grep -q "$1" log 2>/dev/null; do sleep 0.05; done; }
"""


@pytest.mark.parametrize(
    ("sending", "listening"), [("fd00::1", "far"), ("near", "fd00::2"), ("fe80::1%near", "fe80::2")]
)
def test_an_ipv6_address_chooses_its_interface(folder, tmp_path, sending, listening):
    script = f"""
    stillwire listen '[ff15::7]:7420' --interface {listening} -o in --count 1 --duration 20 2>log & ready listening
    stillwire send {folder} --to '[ff15::7]:7420' --interface {sending} --rate 5Mbit --lossless
    wait
    """
    in_namespace(DEVICES + script, tmp_path)
    assert same(Image.open(tmp_path / "in/photo.png"), photo())


def test_an_interface_that_cannot_be_used_is_named(folder, tmp_path):
    script = f"""
    ! stillwire listen '[ff15::7]:7420' --interface fd00::9 --duration 1
    ! stillwire send {folder} --to '[ff15::7]:7420' --interface 127.0.0.1 --rate 5Mbit
    ! stillwire send {folder} --to 127.0.0.1:7420 --interface fd00::1 --rate 5Mbit
    """
    lines = in_namespace(DEVICES + script, tmp_path).splitlines()
    causes = ("no interface has that address", "give its name or an IPv6 address", "different IP versions")
    assert [cause in line for cause, line in zip(causes, lines, strict=True)] == [True] * 3


def test_a_link_local_sender_is_reached_over_udp_and_tcp(folder, tmp_path):
    script = f"""
    stillwire serve {folder} --listen '[fe80::2%far]:7420' --workers 2 2>log & ready serving
    for mode in udp tcp; do stillwire get '[fe80::2%near]/photo.png' --mode $mode --lossless -o $mode.png; done
    """
    in_namespace(DEVICES + script, tmp_path)
    assert all(same(Image.open(tmp_path / f"{mode}.png"), photo()) for mode in ("udp", "tcp"))


def test_send_fits_its_packets_to_the_route_and_makes_no_fragments(folder, tmp_path):
    script = f"""
    ip link set lo mtu 576
    stillwire listen 127.0.0.1:7420 -o in --count 1 --duration 20 2>log & ready listening
    stillwire send {folder} --to 127.0.0.1:7420 --rate 5Mbit --lossless
    wait
    nstat -asz IpFragCreates | awk '/Frag/ {{print "fragments", $2}}'
    """
    output = in_namespace(DEVICES + script, tmp_path)
    assert "fragments 0" in output and "at most 548 bytes" in output
    assert same(Image.open(tmp_path / "in/photo.png"), photo())


REPLUG = """
plug() {
    ip link add near type veth peer name far; ip link set near up; ip link set far up
    ip address add 10.9.0.1/24 dev near; ip address add 10.9.0.2/24 dev far
    sysctl -q net.ipv4.conf.far.accept_local=1
}
ready() { until grep -q "$1" $2 2>/dev/null; do sleep 0.05; done; }
"""


def test_send_holds_its_pictures_while_there_is_no_route(folder, tmp_path):
    script = f"""
    ! stillwire send {folder} --to 10.9.0.2:7420 --rate 5Mbit
    ! stillwire send {folder} --to 10.9.0.2:7420 --rate 5Mbit --watch --duration 1 >never
    stillwire listen 0.0.0.0:7420 -o in --count 2 --duration 60 2>heard & listening=$!; ready listening heard
    stillwire send {folder} --to 10.9.0.2:7420 --rate 5Mbit --watch >sent 2>log & ready holding log
    plug; ready photo sent
    ip link del near; : >log; cp {folder}/photo.png {folder}/next.png; ready holding log
    ! grep next sent
    plug; wait $listening
    """
    assert "has not been sent" in in_namespace(REPLUG + script, tmp_path)
    assert (tmp_path / "never").read_text() == ""
    assert sorted(path.name for path in (tmp_path / "in").iterdir()) == ["next.png", "photo.png"]


def test_multicast_outlasts_an_interface_that_is_made_anew(folder, tmp_path):
    script = f"""
    plug
    stillwire listen 239.1.2.3:7420 --interface far -o in --count 2 --duration 60 >heard 2>&1 & listening=$!
    ready listening heard
    stillwire send {folder} --to 239.1.2.3:7420 --interface near --rate 200kbit --watch --repeat & ready complete heard
    ip link del near; plug; cp {folder}/photo.png {folder}/next.png
    wait $listening
    """
    in_namespace(REPLUG + script, tmp_path)
    assert "next.png: complete" in (tmp_path / "heard").read_text()

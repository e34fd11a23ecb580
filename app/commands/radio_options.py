"""The flags of serial: and kiss: links."""

import argparse
from typing import Any

from stillwire.commands.terminal import typed
from stillwire.common import units
from stillwire.common.framing.ax25 import parse_callsign
from stillwire.common.framing.framing import parse_parity
from stillwire.common.links.radio_address import RADIO_KEYWORDS, parse_duty_cycle


def add_frame_options(parser: Any) -> None:
    parser.add_argument("--callsign", type=typed(parse_callsign), metavar="CALL", help="KISS: send AX.25 UI frames")
    add_parity_option(parser)


def add_parity_option(parser: Any) -> None:
    parser.add_argument("--parity", type=typed(parse_parity), metavar="N", help="Reed-Solomon bytes in each frame")


def add_radio_options(parser: argparse.ArgumentParser) -> None:
    group = parser.add_argument_group(
        "radios", "In place of HOST:PORT: serial:/dev/ttyUSB0?baud=57600, kiss:/dev/ttyUSB0 or kiss:127.0.0.1:8001"
    )
    group.add_argument(
        "--duty-cycle", type=typed(parse_duty_cycle), metavar="P", help="the share of the time spent transmitting"
    )
    group.add_argument(
        "--key-up",
        type=typed(units.seconds),
        metavar="S",
        help="air time around each transmission (default 0.45)",
    )
    group.add_argument("--station", metavar="NAME", help="the sender or inbox to call, if the channel has several")
    add_frame_options(group)


def add_unused_radio_options(parser: argparse.ArgumentParser) -> None:
    """So that one line of flags serves both ends of a link."""
    group = parser.add_argument_group("radios", "Only the end that transmits needs these, so they change nothing here")
    for name in ("rate", "packet_size", *RADIO_KEYWORDS):
        group.add_argument(f"--{name.replace('_', '-')}", metavar="X")


def radio_keywords(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in RADIO_KEYWORDS}

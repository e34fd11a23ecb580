"""The flags that say how a picture is coded, shared by get, put, send and encode."""

import argparse
from typing import Any

from stillwire.commands.terminal import typed
from stillwire.common import units
from stillwire.common.region import parse_region
from stillwire.common.spec import ORB_DCT, SCHEME_OPTIONS, TUNES, parse_scheme

_PLAIN = ("bpp", "size", "lossless", "tune", "max_side", "region", "packet_size", "loss", "burst", "channel")


def add_picture_options(parser: argparse.ArgumentParser) -> Any:
    """Returns their group."""
    group = parser.add_argument_group("coding")
    budget = group.add_mutually_exclusive_group()
    budget.add_argument(
        "--bpp", type=typed(units.number), metavar="B", help="bits per pixel of the coded picture (default 1)"
    )
    budget.add_argument("--size", type=typed(units.byte_count), metavar="50kB", help="bytes of the coded picture")
    budget.add_argument("--lossless", action="store_true", help="end pixel-exact")
    group.add_argument(
        "--tune", choices=TUNES, help="code for the eye (default for get and put) or for the least squared error"
    )
    group.add_argument("--max-side", type=typed(units.whole), metavar="PX", help="shrink the picture to this first")
    group.add_argument(
        "--region", type=typed(parse_region), metavar="X,Y,W,H", help="only this part, in pixels or per cent"
    )
    group.add_argument(
        "--packet-size",
        type=typed(units.byte_count),
        metavar="N",
        help="largest datagram or radio frame: 128 to 8972, or one way from 48 (default 1200, on a radio 255)",
    )
    return group


def add_coding_options(parser: argparse.ArgumentParser) -> None:
    group = add_picture_options(parser)
    group.add_argument(
        "--scheme",
        type=typed(parse_scheme),
        default={},
        metavar="NAME[:OPTION=VALUE,...]",
        help=f"{', '.join(SCHEME_OPTIONS)} (default layered); for video, {ORB_DCT}",
    )
    group.add_argument("--loss", type=typed(units.fraction), metavar="P", help="loss to plan for (default 10%%)")
    group.add_argument(
        "--burst", type=typed(units.number), metavar="N", help="mean length of a run of losses (default 2)"
    )
    group.add_argument("--channel", metavar="FILE", help="take loss and burst from a probe result or a trace")


def add_backlog_options(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--watch", action="store_true", help="go on with each new file in the folders")
    parser.add_argument(
        "--newest-first", action="store_true", help="of the files that wait, the last to arrive goes first"
    )
    parser.add_argument(
        "--skip-existing", action="store_true", help="with --watch: leave out what the folders hold now"
    )


def add_metadata_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--keep-metadata", action="store_true", help="send camera metadata, location included")


def add_original_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--original", action="store_true", help="a preview, then the very file with all its metadata")


def add_reference_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-reference", action="store_true", help="never predict a picture from earlier ones")


def add_restore_option(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--no-restore", action="store_true", help="skip the network that cleans up the final picture")


def coding_keywords(args: argparse.Namespace) -> dict[str, Any]:
    return {name: getattr(args, name) for name in _PLAIN} | dict(args.scheme)

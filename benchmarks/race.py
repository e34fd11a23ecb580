"""Time, quality and bytes against kernel TCP, kcptun and QUIC, over the same emulated links. Needs root."""

import argparse
from pathlib import Path

import race_fast
import race_slow
from harness import finish


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("picture", type=Path, help="about 768×512")
    parser.add_argument("kind", choices=("slow", "fast"), help="of links")
    parser.add_argument("--links", type=int, nargs="+", help="only these, by number")
    parser.add_argument("--seeds", type=int, default=10, help="on each slow link with loss")
    parser.add_argument("--fetches", type=int, default=60, help="on each fast link")
    parser.add_argument("--previous", metavar="PYTHON", help="one with release 1.0 installed, to race that too")
    parser.add_argument("--plot", type=Path, help="of the fast links")
    args = parser.parse_args()
    if args.kind == "slow":
        race_slow.race(args.picture, args.seeds, args.links or range(len(race_slow.LINKS)))
    else:
        race_fast.race(args.picture, args.fetches, args.links or range(len(race_fast.LINKS)), args.previous, args.plot)
    finish()


if __name__ == "__main__":
    main()

import argparse
from pathlib import Path

from stillwire.commands.terminal import COMPLETE, report, typed
from stillwire.common.errors import UsageError
from stillwire.common.pictures.file_names import camera_folder, parse_camera_name
from stillwire.common.wire.camera_key import CameraKey
from stillwire.common.wire.key_file import create_key_file, read_shared_key


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("-o", "--output", required=True, type=Path, metavar="FILE", help="must not exist yet")
    parser.add_argument(
        "--camera", type=typed(parse_camera_name), metavar="NAME", help="a key that can only push, under this name"
    )
    parser.add_argument("--key-file", metavar="F", help="with --camera: the base's key, from which it is derived")


def run(args: argparse.Namespace) -> int:
    if bool(args.camera) != bool(args.key_file):
        raise UsageError("a camera's key is derived from the base's: give both --camera and --key-file")
    if args.camera and (folder := camera_folder(args.camera)) != args.camera:
        raise UsageError(f"'{args.camera}' would share the folder of a camera named '{folder}': choose a plainer name")
    base = read_shared_key(args.key_file)
    create_key_file(args.output, CameraKey.derived(base, args.camera) if base else None)
    report(str(args.output))
    return COMPLETE

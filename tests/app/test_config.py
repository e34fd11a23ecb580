"""`--config`."""

import re
import shlex
from pathlib import Path

import pytest

from stillwire import UsageError
from stillwire.cli import COMMANDS, build_parser
from stillwire.commands.config_file import parse_with_config

DEPLOY = Path(__file__).parents[2] / "deploy"
TEXT = """# The roof — east side
sources = ["photos", "more"]
to = "base.example"
size = "30kB"
newest_first = true
include = ["*.jpg"]
max-side = 800

[put]
name = "Tór"

[serve]
workers = 2
"""


@pytest.fixture
def parse(tmp_path):
    def run(text, command="put", *flags):
        (path := tmp_path / "a.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return parse_with_config(build_parser(command), [command, *flags, "--config", str(path)])

    return run


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("ending", ["\n", "\r\n"])
def test_it_gives_what_the_flags_would(parse, encoding, ending):
    flags = "put photos more --to base.example --size 30kB --newest-first --include *.jpg --max-side 800 --name Tór"
    given = parse(TEXT.replace("\n", ending).encode(encoding))
    assert vars(given) | {"config": None} == vars(build_parser("put").parse_args(flags.split()))


def test_the_command_line_wins(parse):
    args = parse(TEXT, "put", "other", "--lossless", "--include=*.png", "--name=gate")
    assert (args.sources, args.lossless, args.size, args.include, args.name) == (
        ["other"],
        True,
        None,
        ["*.png"],
        "gate",
    )
    assert not parse("keep-metadata = true\ninbox = 'x'", "serve", "--no-keep-metadata").keep_metadata


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('bugdet = "5MB/day"', "no option 'bugdet'; did you mean 'budget'"),
        ("[putt]\nwatch = true", r"\[putt\] is no command; did you mean 'put'"),
        ("size = 30kB", "not TOML.*line 1"),
        ("to = “base”", "straight quotes"),
        ('size = "lots"', "size: 'lots' is not a size"),
        ('watch = "perhaps"', "true or false"),
        ("name = 2026-01-01", "in quotes"),
        ('tune = "best"', "not one of looks, psnr"),
        ('size = "1kB"\nlossless = true', "only one of size and lossless"),
        ("max_side = 1\nmax-side = 2", "twice"),
        ('to = "base"', "required: FILE"),
    ],
)
def test_a_mistake_is_named(parse, text, message):
    with pytest.raises(UsageError, match=message):
        parse(text)


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_takes_one(cli, command):
    Path("a.toml").write_text("quiett = true")
    assert "did you mean 'quiet'" in cli(command, "--config=a.toml")[2]
    assert "cannot read b.toml" in cli(command, "--config", "b.toml")[2]


@pytest.mark.parametrize("unit", sorted(DEPLOY.glob("*.service")), ids=lambda path: path.name)
def test_the_units_start_with_the_shipped_files(unit):
    text = unit.read_text()
    _, *arguments = shlex.split(re.search("ExecStart=(.*)", text)[1])
    shipped = DEPLOY / re.search(r"/etc/stillwire/(\w+\.toml)", text)[1]
    arguments[arguments.index("--config") + 1] = str(shipped)
    assert parse_with_config(build_parser(arguments[0]), arguments).key_file == "%d/key"

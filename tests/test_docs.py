"""The docs' examples run, and their commands and links are real."""

import asyncio
import re
import shlex
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from samples import photo

from stillwire.cli import COMMANDS, build_parser
from stillwire.common.system.runtime import cancel

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "training/README.md", *sorted((ROOT / "docs").glob("*.md"))]
PACKETS, TRANSFERS, PUBLISH, WATCH = re.findall(r"```python\n(.*?)```", (ROOT / "docs/api.md").read_text(), re.DOTALL)


@pytest.mark.parametrize(
    ("script", "made"), [(PACKETS, "half.png"), (TRANSFERS, "cat.jp2")], ids=["packets", "transfers"]
)
def test_the_api_examples_run_as_scripts(tmp_path, script, made):
    (tmp_path / "photos").mkdir()
    photo().save(tmp_path / "photos/cat.png")
    (tmp_path / "example.py").write_text(script)
    done = subprocess.run([sys.executable, "example.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    assert Image.open(tmp_path / made).size == (256, 192)


async def test_the_live_frame_examples_work_together(free_port):
    names, shown = {}, asyncio.Queue()
    exec((PUBLISH + WATCH).replace("7420", str(free_port())), names)

    async def camera():
        for level in range(0, 250, 2):
            yield np.full((48, 64, 3), level, np.uint8)
            await asyncio.sleep(0.25)

    tasks = [asyncio.create_task(names["watch"](shown.put_nowait)), asyncio.create_task(names["publish"](camera()))]
    try:
        levels = [(await asyncio.wait_for(shown.get(), 30)).getpixel((9, 9))[0] for _ in range(3)]
    finally:
        await cancel(*tasks)
    assert levels == sorted(set(levels))


def test_every_command_shown_parses():
    text = "\n".join(page.read_text() for page in PAGES).replace("\\\n", " ")
    lines = [line for line in re.findall(r"^stillwire (.*)", text, re.MULTILINE) if not re.search(r"\[[-A-Z/]", line)]
    commands = [shlex.split(line.partition(">")[0], comments=True) for line in lines]
    assert len(commands) > 10
    for command in commands:
        build_parser(command[0]).parse_args(command)


def test_every_flag_named_exists(capsys):
    for command in COMMANDS:
        with pytest.raises(SystemExit):
            build_parser(command).parse_args([command, "--help"])
    known = set(re.findall(r"--[a-z-]+", capsys.readouterr().out)) | {"--max-client-"}
    manual = [page for page in PAGES if page.name != "results.md" and page.parent.name != "training"]
    assert {flag for page in manual for flag in re.findall(r"`(--[a-z-]+)", page.read_text())} <= known


@pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))
def test_links_lead_somewhere(page):
    for path, _, anchor in (link.partition("#") for link in re.findall(r"\]\((?!https://)([^)]+)\)", page.read_text())):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}

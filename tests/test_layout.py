"""The package's shape: who may import whom, what is public, and what loads when."""

import ast
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import stillwire

ROOT = Path(__file__).parent.parent
PARTS = ("common", "sender", "receiver", "echo_probe")


# Each may import only those before it. "" stands for the loose files.
FOLDERS = {
    "common": (
        "",
        "system",
        "pictures",
        "j2k",
        "looks",
        "references",
        "protection",
        "wire",
        "framing",
        "links",
        "schemes",
        "video",
    ),
    "sender": ("", "congestion", "transfer", "sources", "video", "daemon", "push", "one_way"),
    "receiver": ("", "transfer", "storage", "display", "client", "video", "inbox", "one_way"),
}
WITHOUT_IO = ("sender/congestion", "sender/transfer", "receiver/transfer")
UNIX_ONLY = {"fcntl", "resource", "termios", "pty", "pwd", "uvloop", "ctypes"}


def imports(path):
    """Dotted names, with ours given from the top of the checkout."""
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.ImportFrom):
            package = path.relative_to(ROOT).parts[: -node.level] if node.level else ()
            yield from ((*package, *filter(None, (node.module or "").split(".")), alias.name) for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (tuple(alias.name.split(".")) for alias in node.names)


@pytest.mark.parametrize("part", PARTS)
def test_parts_use_only_themselves_and_common_by_relative_imports(part):
    tops = {name[0] for path in (ROOT / part).rglob("*.py") for name in imports(path)}
    assert tops & {"stillwire", "app", *PARTS} == {part, "common"}


@pytest.mark.parametrize("part", FOLDERS)
def test_imports_between_folders_run_one_way(part):
    def rank(name):
        return FOLDERS[part].index(name if (ROOT / part / name).is_dir() else "")

    for path in (ROOT / part).rglob("*.py"):
        used = [rank(name[1]) for name in imports(path) if name[0] == part]
        assert max(used, default=0) <= rank(path.relative_to(ROOT).parts[1]), path


@pytest.mark.parametrize("part", ["sender", "receiver"])
def test_few_files_lie_loose_and_the_tests_mirror_the_folders(part):
    assert len(list((ROOT / part).glob("*.py"))) <= 8
    assert {path.parent.name for path in (ROOT / "tests" / part).rglob("*.py")} <= set(FOLDERS[part])


@pytest.mark.parametrize("folder", WITHOUT_IO)
def test_the_protocol_does_no_io(folder):
    used = {name[0] for path in (ROOT / folder).glob("*.py") for name in imports(path)}
    assert "common" in used and not used & {"asyncio", "socket", "threading", "pathlib"}


def test_only_the_system_folder_knows_the_platform():
    for path in (path for part in ("app", *PARTS) for path in (ROOT / part).rglob("*.py")):
        specific = {name[0] for name in imports(path)} & UNIX_ONLY or "sys.platform" in path.read_text()
        assert path.parent.name == "system" or not specific, path


def test_every_package_is_listed_for_the_wheel():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    folders = {path.parent.relative_to(ROOT) for part in ("app", *PARTS) for path in (ROOT / part).rglob("*.py")}
    expected = {".".join(["stillwire", *(name for name in folder.parts if name != "app")]) for folder in folders}
    assert set(project["tool"]["setuptools"]["packages"]) == expected
    assert project["project"]["version"] == stillwire.__version__


def test_public_errors_share_one_base():
    errors = [getattr(stillwire, name) for name in stillwire.__all__ if name.endswith("Error")]
    assert len(errors) == 7
    assert all(issubclass(error, stillwire.StillwireError) for error in errors)


@pytest.mark.parametrize("command", [None, "probe", "echo"])
def test_help_and_the_probe_load_no_codec(command):
    script = f"import sys; from stillwire.cli import build_parser; build_parser({command!r}); print(*sys.modules)"
    loaded = set(subprocess.check_output([sys.executable, "-c", script], text=True).split())
    assert "stillwire.cli" in loaded
    assert not loaded & {"numpy", "PIL", "raptorq", "matplotlib", "cryptography"}

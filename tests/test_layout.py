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


@pytest.mark.parametrize("part", PARTS)
def test_parts_use_only_themselves_and_common(part):
    imported = set()
    for path in (ROOT / part).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                imported |= {f"{node.module}.{alias.name}" for alias in node.names}
            elif isinstance(node, ast.Import):
                imported |= {alias.name for alias in node.names}
    ours = {name.split(".")[1] for name in imported if name.startswith("stillwire.")}
    assert ours == {part, "common"}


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

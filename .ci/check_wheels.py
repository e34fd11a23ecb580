"""Fail unless every required dependency, and all that it needs in turn, has a wheel for each platform.

pip reads environment markers for the machine that it runs on, so they are followed here instead.
"""

import json
import subprocess
import sys
import tomllib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from packaging.requirements import Requirement

PYTHONS = ("3.11", "3.13")
PLATFORMS = {  # (sys_platform, platform_system, platform_machine): wheel tags
    ("linux", "Linux", "aarch64"): [f"manylinux_2_{n}_aarch64" for n in range(17, 37)] + ["manylinux2014_aarch64"],
    ("darwin", "Darwin", "arm64"): ["macosx_14_0_arm64"],
    ("darwin", "Darwin", "x86_64"): ["macosx_14_0_x86_64"],
    ("win32", "Windows", "AMD64"): ["win_amd64"],
}


def check(python, platform):
    """What is wrong, or None."""
    markers = dict(zip(("sys_platform", "platform_system", "platform_machine"), platform, strict=True))
    markers |= {"python_version": python, "python_full_version": f"{python}.0", "extra": ""}
    markers["os_name"] = "nt" if platform[0] == "win32" else "posix"
    wanted = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]["dependencies"]
    asked = set()
    while new := set(filter(None, (applicable(text, markers) for text in wanted))) - asked:
        asked |= new
        command = [sys.executable, "-m", "pip", "install", "--quiet", "--dry-run", "--ignore-installed", "--no-deps"]
        command += ["--only-binary=:all:", "--target=unused", "--report=-", f"--python-version={python}"]
        command += [f"--platform={tag}" for tag in PLATFORMS[platform]]
        done = subprocess.run([*command, *sorted(new)], capture_output=True, text=True)
        if done.returncode:
            return done.stderr.strip().splitlines()[-1]
        found = json.loads(done.stdout)["install"]
        wanted = [text for package in found for text in package["metadata"].get("requires_dist", ())]
    return None


def applicable(text, markers):
    requirement = Requirement(text)
    applies = requirement.marker is None or requirement.marker.evaluate(markers)
    return f"{requirement.name}{requirement.specifier}" if applies else None


if __name__ == "__main__":
    cases = [(python, platform) for platform in PLATFORMS for python in PYTHONS]
    with ThreadPoolExecutor(2) as pool:
        problems = list(pool.map(lambda case: check(*case), cases))
    for (python, platform), problem in zip(cases, problems, strict=True):
        print(f"{platform[1]} {platform[2]}, Python {python}: {problem or 'wheels for everything'}")
    sys.exit(any(problems))

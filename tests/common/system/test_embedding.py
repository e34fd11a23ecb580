"""Stillwire inside other people's programs: forks, threads, start-up hooks, and children that die."""

import os
import signal
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytest
from samples import photo

import stillwire
from stillwire.common.quiet import ignoring_warnings
from stillwire.common.system.worker import Worker

pytestmark = pytest.mark.fresh_coders
FORKING = """
import asyncio, multiprocessing, sys, stillwire

def fetch():
    return asyncio.run(stillwire.fetch(sys.argv[1], on_update=lambda picture: None)).complete

assert fetch()
with multiprocessing.get_context("fork").Pool(1) as pool:
    print(pool.apply_async(fetch).get(40))
"""


def test_a_forked_child_can_fetch_after_its_parent_did(served):
    assert subprocess.check_output([sys.executable, "-c", FORKING, f"{served}/photo.png"], text=True) == "True\n"


def test_encoding_in_threads_leaves_the_warning_filters_alone(folder):
    before = list(warnings.filters)
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda _: stillwire.encode(folder / "photo.png", 8), range(24)))
    assert warnings.filters == before


def test_only_the_thread_that_asked_ignores_warnings():
    with pytest.warns(UserWarning) as caught, ignoring_warnings():
        warnings.warn("ours", stacklevel=1)
        other = threading.Thread(target=warnings.warn, args=("theirs",))
        other.start()
        other.join()
    assert [str(each.message) for each in caught] == ["theirs"]


async def pid_of_worker():
    worker = Worker("os")
    try:
        return [await worker.call(os.getpid) for _ in range(2)][-1]
    finally:
        worker.close()


@pytest.mark.parametrize("hook", ["print('hello')", "import os; os.write(1, b'no line end')"])
async def test_what_a_start_up_hook_prints_does_not_reach_the_pipe(tmp_path, monkeypatch, hook):
    (tmp_path / "sitecustomize.py").write_text(hook)
    monkeypatch.setenv("PYTHONPATH", str(tmp_path))
    assert await pid_of_worker() != os.getpid()


@pytest.mark.parametrize(
    ("name", "value"),
    [("frozen", True), ("executable", ""), ("executable", None), ("executable", "/gone"), ("executable", "false")],
)
async def test_with_no_interpreter_to_start_coding_stays_in_the_process(folder, monkeypatch, name, value):
    monkeypatch.setattr(sys, name, value, raising=False)
    assert await pid_of_worker() == os.getpid()
    async with stillwire.Sender(folder, port=0) as sender:
        assert (await stillwire.fetch(f"127.0.0.1:{sender.port}/photo.png", restore=False)).image.size == photo().size


async def test_a_child_that_is_killed_gets_one_more_try(tmp_path):
    worker, marker = Worker("os"), tmp_path / "died"
    die_once = f"import os; os.path.exists({str(marker)!r}) or (open({str(marker)!r}, 'w'), os.kill(os.getpid(), 9))"
    assert await worker.call(exec, die_once, {}) is None
    assert Path(marker).exists()
    with pytest.raises(stillwire.ImageError, match="stopped twice"):
        await worker.call(signal.raise_signal, signal.SIGKILL)
    worker.close()

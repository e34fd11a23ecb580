import asyncio
import os
import signal
import socket
import subprocess
import sys
import time
from collections import defaultdict
from itertools import chain

import pytest
from hypothesis import HealthCheck, settings
from samples import photo

import stillwire
from stillwire.cli import main
from stillwire.common.system import worker
from stillwire.receiver.storage import route_memory

# The tests start about a thousand processes. None should compile the package again, or start a pool of BLAS threads.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

# Under nohup, or as a script's background job, children would inherit that these are ignored.
for name in ("SIGHUP", "SIGINT"):
    if (number := getattr(signal, name, None)) and signal.getsignal(number) == signal.SIG_IGN:
        signal.signal(number, lambda *_: None)

settings.register_profile(
    "seeded", derandomize=True, deadline=None, max_examples=60, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def cache(tmp_path, monkeypatch):
    """Where commands keep routes and parts. No test remembers another's."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    route_memory._in_process.clear()
    return tmp_path / "cache/stillwire"


@pytest.fixture(scope="session")
def idle_coders():
    idle = defaultdict(list)
    yield idle
    for process, _ in chain(*idle.values()):
        process.kill()
        process.communicate()


@pytest.fixture(autouse=True)
def warm_coders(request, idle_coders, monkeypatch):
    """A coding process that one test leaves idle serves the next, since starting one costs more than most tests."""
    if request.node.get_closest_marker("fresh_coders"):
        return
    start, call, close = worker.Worker.start, worker.Worker.call, worker.Worker.close

    def start_warm(self):
        if self._process is None and (idle := idle_coders[self._boot]):
            self._process, self._ready = idle.pop()
        return start(self)

    async def call_noting(self, *arguments):
        self.is_busy = True
        try:
            return await call(self, *arguments)
        finally:
            self.is_busy = False

    def close_keeping(self):
        if self._process and not getattr(self, "is_busy", False):
            idle_coders[self._boot].append((self._process, self._ready))
            self._process = None
        close(self)

    for name, method in (("start", start_warm), ("call", call_noting), ("close", close_keeping)):
        monkeypatch.setattr(worker.Worker, name, method)


@pytest.fixture
def folder(tmp_path):
    served = tmp_path / "served"
    served.mkdir()
    photo().save(served / "photo.png")
    return served


@pytest.fixture
async def sender(folder):
    async with stillwire.Sender(folder, port=0) as running:
        yield running


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder. Gives (status, output, messages)."""
    (tmp_path / "work").mkdir()
    monkeypatch.chdir(tmp_path / "work")

    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


class Command(subprocess.Popen):
    def __init__(self, arguments, log, python=sys.executable, **options):
        self._log = log
        with open(log, "w") as file:
            command = [python, "-m", "stillwire", *map(str, arguments)]
            super().__init__(command, stdout=subprocess.PIPE, stderr=file, text=True, **options)

    @property
    def messages(self):
        return self._log.read_text()

    async def ended(self):
        """Its exit status, while the event loop goes on."""
        return await asyncio.to_thread(self.wait, 180)

    def wait_for(self, text, count=1):
        give_up = time.monotonic() + 60
        while self.messages.count(text) < count:
            assert self.poll() is None and time.monotonic() < give_up, self.messages
            time.sleep(0.02)
        return self


@pytest.fixture
def spawn(tmp_path):
    """Starts a command as a process, which is killed at the end of the test."""
    started = []

    def start(*arguments, **options):
        started.append(Command(arguments, tmp_path / f"messages{len(started)}.txt", **options))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()
        assert "Traceback" not in process.messages


@pytest.fixture
def free_port():
    """Ports below the ephemeral range, in a stretch of this test process's own."""

    def find():
        while True:
            find.next += 1
            try:
                for kind in (socket.SOCK_DGRAM, socket.SOCK_STREAM):
                    with socket.socket(type=kind) as trial:
                        trial.bind(("127.0.0.1", find.next))
            except OSError:
                continue
            return find.next

    find.next = 20000 + os.getpid() % 100 * 100
    return find


@pytest.fixture
def served(folder, spawn, free_port):
    """HOST:PORT of a `stillwire serve` process."""
    address = f"127.0.0.1:{free_port()}"
    spawn("serve", folder, "--listen", address).wait_for("serving")
    return address

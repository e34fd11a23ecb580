import asyncio
from contextlib import asynccontextmanager
from types import SimpleNamespace

import pytest
from mishaps import tinted_file

import stillwire
from stillwire.common.links.address import parse_address
from stillwire.common.system.runtime import cancel
from stillwire.pushing import new_upload
from stillwire.sender.push import courier, dialogue, upload


class Site:
    """A card, and an inbox that is running."""

    def __init__(self, root):
        self.card, self.inbox, self.state = root / "card", root / "inbox", root / "state"
        self.stored, self.port, self._receiver = self.inbox / "cam", 0, None
        self.card.mkdir()

    async def start_inbox(self, **settings):
        await self.stop_inbox()
        self._receiver = await stillwire.Sender(port=self.port, inbox=self.inbox, **settings).__aenter__()
        self.port = self._receiver.port

    async def stop_inbox(self):
        if self._receiver:
            await self._receiver.__aexit__()
        self._receiver = None

    def shoot(self, name, number):
        (path := self.card / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_bytes(tinted_file(number, path.suffix))
        return path

    @property
    def names(self):
        found = (path.relative_to(self.stored).as_posix() for path in self.stored.rglob("*") if path.is_file())
        return sorted(found)

    @asynccontextmanager
    async def running(self, *sources, skip_existing=False, **flags):
        """Gives the last word on each file, and what else was said."""
        pushing = new_upload(sources or [self.card], parse_address(f"127.0.0.1:{self.port}"), True, name="cam", **flags)
        run = SimpleNamespace(fates={}, outcomes={}, messages=[])

        def note(outcome):
            run.fates[outcome.name], run.outcomes[outcome.name] = outcome.fate.value, outcome

        async def until(condition):
            async with asyncio.timeout(60):
                while not condition():
                    assert not run.task.done(), run
                    await asyncio.sleep(0.01)

        pushing.tally.on_outcome, pushing.on_message = note, run.messages.append
        run.task, run.until, run.upload = asyncio.create_task(pushing.run(skip_existing)), until, pushing
        try:
            yield run
        finally:
            await cancel(run.task)
            run.missing = sorted(outcome.name for outcome in await pushing.conclude())

    async def put(self, *sources, **flags):
        async with self.running(*sources, **flags) as run:
            await asyncio.wait_for(run.task, 60)
        return run


@pytest.fixture
async def site(tmp_path, monkeypatch):
    monkeypatch.setattr(courier, "WRITER_PAUSE_SECONDS", 0.1)
    for module, name in ((upload, "_FIRST_RETRY"), (upload, "_RENAME_SECONDS"), (dialogue, "_FIRST_RETRY")):
        monkeypatch.setattr(module, name, 0.05)
    await (made := Site(tmp_path)).start_inbox()
    yield made
    await made.stop_inbox()

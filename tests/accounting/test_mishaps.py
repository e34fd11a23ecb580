"""A camera, an inbox and a mirror through random mishaps. STILLWIRE_MISHAP_SECONDS=3600 runs it for an hour, unseeded.

What is on the disks is judged by its pixels and bytes alone, never by an index.
"""

import asyncio
import io
import itertools
import os
import shutil
import tempfile
import time
from collections import Counter, defaultdict
from contextlib import closing, suppress
from functools import cache
from pathlib import Path
from typing import NamedTuple

import pytest
from hypothesis import Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, rule, run_state_machine_as_test
from mishaps import SIZE, Disks, clip_file, likeness, number_of, tinted_file
from PIL import Image
from PIL.ExifTags import Base
from PIL.PngImagePlugin import PngInfo

import stillwire
from stillwire.common.links.address import parse_address
from stillwire.common.pictures import image_in
from stillwire.common.schemes.in_order import code_in_order
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec
from stillwire.common.system.runtime import cancel
from stillwire.common.wire.stream import PartialStream
from stillwire.pushing import new_upload
from stillwire.receiver.client.client import Client
from stillwire.receiver.client.mirror import Mirror
from stillwire.receiver.client.options import Options
from stillwire.receiver.storage.marks import read_mark
from stillwire.receiver.storage.output_folder import OutputFolder
from stillwire.sender.push import courier, dialogue, upload
from stillwire.sender.sources.outcomes import Fate

FOLDERS = ("", "a/", "a/b/", "c d/")
NAMES = st.builds("{}{}".format, st.sampled_from(FOLDERS), st.sampled_from(["1.bmp", "2.bmp", "3.jpg", "4.png"]))
SMALL = {"lossless": True, "max_side": 32}
ORDERS = [{"size": 600}, {"size": 1500}, {"size": 3000}, {"lossless": True}, {"original": True}, SMALL]
FLAGS, ANY = st.sampled_from(ORDERS), st.integers(0, 99)
WRITES = st.none() | st.integers(0, 40)
DECIBELS = 0.5  # restoration may add or take this much
DELIVERED = (Fate.STORED, Fate.UP_TO_DATE, Fate.DUPLICATE)
TOTALS = Counter()


class Saved(NamedTuple):
    number: int | None  # None: it is no picture
    data: bytes
    likeness: float = 0.0
    size: tuple = ()
    has_metadata: bool = False


@cache
def least_likeness(data, size):
    stream = code_in_order(image_in.load(data, Spec(size=size)), Spec(size=size)).stream
    (whole := PartialStream(1, len(stream))).add(0, stream)
    return likeness(Image.open(io.BytesIO(data)), render(whole).image) - DECIBELS


def is_unranked(path):
    """The start of an exact stream. It stays beside a lossy copy unless one of them is surely the better."""
    return (mark := read_mark(path)) and mark.grade.form == "exact" and not mark.grade.complete


def files_under(folder):
    paths = (Path(parent, name) for parent, _, names in os.walk(folder) for name in names)
    return sorted(path for path in paths if "/." not in str(path.relative_to(folder.parent)))


class Mishaps(RuleBasedStateMachine):
    def __init__(self):
        super().__init__()
        self.root, self.patch, self.runner = Path(tempfile.mkdtemp()), pytest.MonkeyPatch(), asyncio.Runner()
        self.card, self.inbox, self.archive, self.state, self.base = (
            self.root / name for name in ("card", "inbox", "archive", "state", "base")
        )
        self.mirrored, self.unedited = self.base / "mirror", self.root / "unedited"
        for folder in (self.card, self.archive, self.mirrored, self.unedited):
            folder.mkdir(parents=True)
        self.disks, self.clock_step, real_time = Disks(self.patch), 0, time.time
        self.patch.setattr(time, "time", lambda: real_time() + self.clock_step)
        self.patch.setenv("XDG_CACHE_HOME", str(self.base / "cache"))
        for module, name in ((courier, "WRITER_PAUSE_SECONDS"), (upload, "_FIRST_RETRY"), (upload, "_RENAME_SECONDS")):
            self.patch.setattr(module, name, 0.02)
        self.patch.setattr(dialogue, "_FIRST_RETRY", 0.02)
        self.numbers, self.sources, self.broken = itertools.count(), {}, set()  # by number; contents that are damaged
        self.best = {self.inbox: {}, self.mirrored: {}}  # of each picture, what must never be lost
        self.edited, self.edited_from, self.wrecked = {}, {}, set()
        self.may_be_twice, self.mirror_names, self.done = set(), defaultdict(set), set()
        self.port, self.receiver, self.watcher = 0, None, None
        self.start_inbox()

    def teardown(self):
        try:
            if self.watcher:
                self.end_put(*self.watcher)
        finally:
            self.disks.writes_left.clear()
            self.runner.run(self.receiver.__aexit__())
            self.runner.close()
            self.patch.undo()
            shutil.rmtree(self.root)

    # The card

    @initialize(names=st.lists(NAMES, min_size=1, max_size=3))
    def shoot_some(self, names):
        for name in names:
            self.write(name, False)

    @rule(name=NAMES, keeps_date=st.booleans())
    def write(self, name, keeps_date):
        number = next(self.numbers)
        self.sources[number] = tinted_file(number, Path(name).suffix)
        self.put_on_card(name, self.sources[number], keeps_date)

    @rule(folder=st.sampled_from(FOLDERS), kind=st.sampled_from(["notes.txt", "clip.mp4", "empty.jpg", "zeroed.jpg"]))
    def write_something_else(self, folder, kind):
        number = next(self.numbers)
        contents = {"notes.txt": b"battery %d" % number, "clip.mp4": clip_file(number), "empty.jpg": b""}
        self.put_on_card(folder + kind, contents.get(kind, bytes(512) + clip_file(number)), False)

    @rule(which=ANY)
    def damage(self, which):
        if (path := self.pick(self.card, which)) and self.read(path).number is not None:
            self.put_on_card(path.relative_to(self.card), bytes(40) + path.read_bytes()[40:], True)

    @rule(which=ANY, name=NAMES, how=st.sampled_from([os.rename, os.link, os.symlink, shutil.copy2]))
    def give_another_name(self, which, name, how):
        if (path := self.pick(self.card, which)) and not path.is_symlink():
            target = (self.card / name).with_suffix(path.suffix)
            if not os.path.lexists(target):
                target.parent.mkdir(parents=True, exist_ok=True)
                how(path, target)

    @rule(old=st.sampled_from(["a", "c d"]), new=st.sampled_from(["a", "c d", "e"]))
    def rename_folder(self, old, new):
        with suppress(OSError):
            os.rename(self.card / old, self.card / new)

    @rule(which=ANY)
    def delete(self, which):
        if path := self.pick(self.card, which):
            path.unlink()

    @rule(which=ANY, seconds=st.sampled_from([-3600, 3600]))
    def redate(self, which, seconds):
        if (path := self.pick(self.card, which)) and path.exists():
            os.utime(path, (path.stat().st_mtime + seconds,) * 2)

    @rule(milliseconds=st.sampled_from([0, 30, 300]))
    def take_the_card_out_and_mount_it_again(self, milliseconds):
        os.rename(self.card, self.root / "out")
        self.wait(milliseconds)
        shutil.copytree(self.root / "out", self.card, symlinks=True)  # with other inodes
        shutil.rmtree(self.root / "out")

    # The machines

    @rule(milliseconds=st.sampled_from([5, 50, 200]))
    def wait(self, milliseconds):
        if self.watcher:
            self.runner.run(asyncio.sleep(milliseconds / 1000))

    @rule(seconds=st.sampled_from([0, -1.7e9, -3600, 86400]))
    def step_clock(self, seconds):
        self.clock_step = seconds

    @rule(disk=st.sampled_from(["inbox", "state", "base"]), is_full=st.booleans())
    def fill_disk(self, disk, is_full):
        (self.disks.full.add if is_full else self.disks.full.discard)(self.root / disk)

    @rule(whose=st.sampled_from(["state", "base/stillwire", "base/cache"]), is_garbled=st.booleans())
    def lose_state(self, whose, is_garbled):
        self.stop_watching()
        for path in files_under(self.root / whose):
            path.write_bytes(b"garbled" * 999) if is_garbled else path.unlink()
        if whose == "base/stillwire":  # an original has no mark, so a mirror no longer knows it for its own
            self.may_be_twice |= {(self.mirrored, self.read(path).number) for path in self.originals(self.mirrored)}

    @rule(what=st.sampled_from([".", ".stillwire"]))
    def lose_the_inboxs_store(self, what):
        self.stop_watching()
        self.runner.run(self.receiver.__aexit__())
        shutil.rmtree(self.inbox / what, ignore_errors=True)
        self.edited = {path: data for path, data in self.edited.items() if path.exists()}
        for kept in self.archive.iterdir():  # an edited file still stands for its picture, by its mark
            if self.edited_from.get(kept) not in self.edited:
                kept.unlink()
        self.wrecked = {path for path in self.wrecked if path.exists()}
        self.best[self.inbox], self.done = {}, set()
        self.start_inbox()

    @rule()
    def back_up_the_inbox_or_restore_it(self):
        self.stop_watching()
        self.runner.run(self.receiver.__aexit__())
        backup, folders = self.root / "backup", (self.inbox, self.archive)
        if backup.exists():
            for folder in folders:
                shutil.rmtree(folder)
                os.rename(backup / folder.name, folder)
            backup.rmdir()
            self.best[self.inbox], self.done = {}, set()
            self.edited = {path: data for path, data in self.edited.items() if not path.is_relative_to(self.inbox)}
            self.edited |= self.edits_in_backup
        else:
            for folder in folders:
                shutil.copytree(folder, backup / folder.name)
            self.edits_in_backup = {path: data for path, data in self.edited.items() if path.is_relative_to(self.inbox)}
        self.start_inbox()

    @rule(moves=st.booleans())
    def restart_inbox(self, moves):
        self.runner.run(self.receiver.__aexit__())
        self.port *= not moves or bool(self.watcher)
        self.start_inbox()

    # The operator

    @rule(which=ANY, where=st.sampled_from(["inbox", "mirrored"]), act=st.sampled_from(["move", "edit", "wreck"]))
    def handle_a_saved_file(self, which, where, act):
        self.stop_watching()
        path = self.pick(folder := getattr(self, where), which)
        if not path or path in self.edited or path in self.wrecked or (number := self.read(path).number) is None:
            return
        if folder == self.mirrored or act == "wreck":
            self.best[folder].pop(number, None)
            self.done = {each for each in self.done if each[0] != number}
        if act == "move" and folder == self.mirrored:
            path.unlink()
        elif act == "wreck":
            path.write_bytes(path.read_bytes()[:200])
            self.wrecked.add(path)
        else:
            kept = (self.archive if folder == self.inbox else self.unedited) / str(next(self.numbers))
            shutil.copy(path, kept)
            if act == "edit" and read_mark(path):
                self.edited_from[kept] = path
            path.unlink() if act == "move" else self.edit(path)

    def edit(self, path):
        """As an editor that keeps text chunks would."""
        image, chunks = Image.open(io.BytesIO(path.read_bytes())), PngInfo()
        for key, text in getattr(image, "text", {}).items():
            chunks.add_text(key, text)
        image.rotate(180).save(path, image.format, pnginfo=chunks)
        self.edited[path] = path.read_bytes()

    # The commands

    @rule(flags=FLAGS, metadata=st.booleans(), newest_first=st.booleans())
    def put(self, flags, metadata, newest_first):
        self.stop_watching()
        self.end_put(*self.start_put(flags, metadata, newest_first=newest_first), waits=True)

    @rule(flags=FLAGS, victim=st.sampled_from(["inbox", "state"]), writes=st.integers(0, 60))
    def put_and_kill(self, flags, victim, writes):
        self.stop_watching()
        self.disks.writes_left[self.root / victim] = writes
        pushing, task, *_ = self.start_put(flags, False)
        self.run_until(lambda: task.done() or self.disks.dead)
        self.runner.run(cancel(task))
        if self.inbox in self.disks.dead:
            self.runner.run(self.receiver.__aexit__())
        self.disks.writes_left.clear()
        if self.inbox in self.disks.dead:
            self.start_inbox()
        pushing._record.database.close()
        TOTALS["kills"] += len(self.disks.dead)
        self.excuse_half_done(self.inbox)
        self.disks.dead.clear()

    @rule(flags=FLAGS, newest_first=st.booleans())
    def watch(self, flags, newest_first):
        self.stop_watching()
        self.watcher = self.start_put(flags, False, watch=True, newest_first=newest_first)

    @rule()
    def let_the_watcher_catch_up(self):
        """It must, by itself, once the disk has room."""
        if self.watcher and self.inbox not in self.disks.full:
            _, task, flags, *_ = self.watcher
            self.run_until(lambda: task.done() or not self.undelivered(flags, False))
            TOTALS["watches"] += 1

    @rule(flags=FLAGS, host=st.sampled_from(["127.0.0.1", "localhost"]), writes=WRITES)
    def mirror(self, flags, host, writes):
        self.patch.setenv("XDG_STATE_HOME", str(self.base))
        if writes is not None:
            self.disks.writes_left[self.base] = writes
        served = {p: self.read(p) for p in files_under(self.card) if p.resolve().is_relative_to(self.card)}
        for path, saved in served.items():
            self.mirror_names[saved.number].add(path)
        pictures = self.runner.run(asyncio.wait_for(self.run_mirror(flags, host), 100))
        was_killed = bool(self.disks.dead)
        self.excuse_half_done(self.mirrored)
        self.disks.writes_left.clear()
        self.disks.dead.clear()
        TOTALS["kills" if was_killed else "mirrors"] += 1
        by_name = {self.card / each.entry.name: each for each in pictures}
        for path, source in served.items() if not was_killed else ():
            if source.number is not None and (picture := by_name[path]).complete:
                assert picture.path.exists(), path
                mine = [picture.path, *picture.path.parent.glob(f"{path.stem}*"), *self.unedited.iterdir()]
                assert self.meets([self.read(each) for each in mine], source, flags, False), (path, picture)
            elif source.number is not None:
                assert picture.error and self.base in self.disks.full, picture
            elif path.suffix == ".jpg" and path.exists():
                assert by_name[path].error

    @invariant()
    def nothing_is_lost_or_stored_twice(self):
        assert all(path.read_bytes() == data for path, data in self.edited.items())
        if self.watcher:
            return  # the inbox's threads may be between two files
        self.wrecked = {path for path in self.wrecked if path.exists() and self.read(path).number is None}
        for folder, best in self.best.items():
            with self.inbox_at_rest():
                here = [self.read(path) for path in files_under(folder) if path not in self.edited]
            moved = [self.read(path) for path in self.archive.iterdir() if folder == self.inbox]
            for number, (least, had_metadata) in best.items():
                copies = [each for each in here + moved if each.number == number]
                assert max((each.likeness for each in copies), default=0) >= least - DECIBELS, (folder, number)
                assert any(each.has_metadata for each in copies) >= had_metadata, (folder, number)
            for each in (each for each in here if each.number is not None and each.size == SIZE):
                least, had_metadata = best.get(each.number, (0, False))
                best[each.number] = max(least, each.likeness), had_metadata or each.has_metadata

    # What the steps share

    def excuse_half_done(self, folder):
        """A kill may leave a copy beside the one that replaces it, until that picture is next looked at."""
        if self.disks.dead:
            counts = Counter(self.read(path).number for path in files_under(folder))
            self.may_be_twice |= {(folder, number) for number, count in counts.items() if count > 1}

    def inbox_at_rest(self):
        """After a camera is killed, a thread of the inbox may still be between two files."""
        return self.receiver._service.inbox.store._output.index.database._lock

    def start_inbox(self):
        self.receiver = self.runner.run(stillwire.Sender(port=self.port, inbox=self.inbox).__aenter__())
        self.port = self.receiver.port

    def start_put(self, flags, metadata, **more):
        self.patch.setenv("XDG_STATE_HOME", str(self.state))
        timeout = 0.2 if self.inbox in self.disks.full and not more.get("watch") else 120

        async def start():
            to, outcomes = parse_address(f"127.0.0.1:{self.port}"), []
            pushing = new_upload(
                [self.card], to, True, name="cam", keep_metadata=metadata, timeout=timeout, **flags, **more
            )
            pushing.tally.on_outcome = outcomes.append
            return pushing, asyncio.create_task(pushing.run()), flags, metadata, outcomes

        return self.runner.run(start())

    def stop_watching(self):
        watcher, self.watcher = self.watcher, None
        if watcher:
            self.end_put(*watcher)
            self.restart_inbox(False)  # so that its threads are at rest

    def end_put(self, pushing, task, flags, metadata, outcomes, waits=False):
        if waits:
            self.run_until(task.done)
        error = task.done() and task.exception()
        self.runner.run(cancel(task))
        missing, fates = self.runner.run(pushing.conclude()), {outcome.name: outcome.fate for outcome in outcomes}
        assert not error or self.inbox in self.disks.full or "no pictures" in str(error), error
        if not pushing.has_listed or error or (not waits and not pushing._has_greeted):
            return
        own_names = (path.resolve() for path in self.undelivered(flags, metadata))  # a link's file answers for it
        undelivered = {str(path.relative_to(self.card.resolve())) for path in own_names}
        assert undelivered <= {each.name for each in missing} or (not waits and missing)
        if waits:
            TOTALS["puts"] += 1
            assert set(fates) == {str(path.relative_to(self.card)) for path in files_under(self.card)}
            assert not undelivered or self.inbox in self.disks.full, missing
            self.check_nothing_twice(flags, metadata, fates)

    def check_nothing_twice(self, flags, metadata, fates):
        for name, fate in fates.items():
            if fate in DELIVERED and (number := self.read(self.card / name).number) is not None:
                assert fate != Fate.STORED or (number, str(flags), metadata) not in self.done, name
        numbers = (self.read(self.card / name).number for name, fate in fates.items() if fate in DELIVERED)
        self.done |= {(number, str(flags), metadata) for number in numbers}

    @invariant()
    def each_picture_has_one_file(self):
        for folder in self.best if not self.watcher else ():
            with self.inbox_at_rest():
                here = [self.read(p) for p in files_under(folder) if not (p in self.edited or is_unranked(p))]
            # A small exact copy and a large lossy one each hold something that the other lacks.
            for (number, _), count in Counter((e.number, e.size) for e in here if e.number is not None).items():
                allowed = len(self.mirror_names[number]) if folder == self.mirrored else 1
                assert count <= allowed or (folder, number) in self.may_be_twice, (number, files_under(folder))

    def undelivered(self, flags, metadata):
        saved = [self.read(path) for path in (*files_under(self.inbox), *self.archive.iterdir())]
        sources = {path: self.read(path) for path in files_under(self.card) if path.exists()}
        wanted = (
            path for path, each in sources.items() if each.number is not None or (each.data and "original" in flags)
        )
        return [path for path in wanted if not self.meets(saved, sources[path], flags, metadata)]

    def meets(self, saved, source, flags, metadata):
        if "original" in flags:
            return any(each.data == source.data for each in saved)
        copies = [each for each in saved if each.number == source.number]
        if metadata and source.has_metadata and not any(each.has_metadata for each in copies):
            return False
        if flags == SMALL:
            return bool(copies)
        least = least_likeness(source.data, flags["size"]) if "size" in flags else 99
        return any(each.likeness >= least for each in copies)

    async def run_mirror(self, flags, host):
        async with stillwire.Sender(self.card, port=0, allow_originals=True) as sender:
            address, options = Options.for_address(parse_address(f"{host}:{sender.port}"), **flags)
            with suppress(asyncio.CancelledError), closing(OutputFolder(self.mirrored)) as output:
                async with Client(address, options, True) as client:
                    mirror = Mirror(client, output, asyncio.Event())
                    await mirror.plan("")
                    await mirror.run()
                return mirror.pictures
        return []

    def run_until(self, condition):
        async def wait():
            async with asyncio.timeout(100):
                while not condition():
                    await asyncio.sleep(0.01)

        self.runner.run(wait())

    def put_on_card(self, name, data, keeps_date):
        (path := self.card / name).parent.mkdir(parents=True, exist_ok=True)
        before = path.stat() if path.exists() else None
        path.unlink(missing_ok=True)
        path.write_bytes(data)
        if before and keeps_date:
            os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def pick(self, folder, which):
        return paths[which % len(paths)] if (paths := files_under(folder)) else None

    def originals(self, folder):
        return [path for path in files_under(folder) if path.read_bytes() in self.sources.values()]

    def read(self, path):
        data = b""
        with suppress(OSError, SyntaxError):
            (image := Image.open(io.BytesIO(data := path.read_bytes()))).load()
            if image.size != (8, 8) and path not in self.edited:  # the blank preview of a clip
                source = Image.open(io.BytesIO(self.sources[number := number_of(image)]))
                return Saved(number, data, likeness(source, image), image.size, Base.Make in image.getexif())
        return Saved(None, data)


def test_every_file_is_delivered_or_named_and_nothing_is_lost_or_stored_twice():
    quick = settings(max_examples=4, stateful_step_count=30, phases=[Phase.generate], print_blob=True)
    # Seeded by number, until each kind of step has been taken: what a seed draws changes with the source's constants.
    for number in range(20):
        run_state_machine_as_test(seed(number)(lambda: Mishaps()), settings=quick)
        if number and TOTALS["puts"] and TOTALS["mirrors"] and TOTALS["kills"]:
            break
    until = time.monotonic() + float(os.environ.get("STILLWIRE_MISHAP_SECONDS", 0))
    while time.monotonic() < until:
        run_state_machine_as_test(Mishaps, settings=settings(quick, derandomize=False, stateful_step_count=60))
    print(dict(TOTALS))
    assert TOTALS["puts"] and TOTALS["mirrors"] and TOTALS["kills"]

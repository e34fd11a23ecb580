"""Disks that fill, processes that die between any two writes, and pictures that can be told apart at any quality."""

import asyncio
import io
import os
import random
import sqlite3
from contextlib import suppress
from functools import cache
from pathlib import Path

import numpy as np
from PIL import Image

from stillwire.common.pictures.planes import psnr
from stillwire.common.system import files
from stillwire.common.system.database import Database

SIZE, _LEVELS, _STEP = (64, 48), 6, 28


class Killed(asyncio.CancelledError):
    """No handler takes it for an error, so nothing is tidied up."""


class Disks:
    """Each setting is for all that lies under one folder."""

    def __init__(self, patch):
        self.full, self.writes_left, self.dead = set(), {}, set()
        for name in ("replace", "rename", "link", "unlink"):
            patch.setattr(os, name, self._mortal(getattr(os, name), lambda path, *_: path))
        patch.setattr(Database, "_run", self._mortal(Database._run, lambda base, *_: base.path or "", self._limit))
        patch.setattr(files, "_close_durably", self._mortal(self._close, lambda file: file.name))

    def _mortal(self, function, path_of, prepare=None):
        def call(*arguments, **keywords):
            path = Path(path_of(*arguments))
            for folder in (each for each in list(self.writes_left) if path.is_relative_to(each)):
                self.writes_left[folder] -= not (prepare and arguments[1].startswith("SELECT"))
                if self.writes_left[folder] < 0:
                    self.dead.add(folder)
                    raise Killed
            if prepare:
                prepare(arguments[0], path)
            return function(*arguments, **keywords)

        return call

    def _limit(self, database, path):
        with database._lock, suppress(sqlite3.DatabaseError):  # a garbled one is for the code under test to meet
            if database.path and (database._connection or self._is_full(path)):
                database._connect().execute(f"PRAGMA query_only = {self._is_full(path)}")

    def _close(self, file):
        file.close()
        if self._is_full(Path(file.name)):
            raise OSError(28, os.strerror(28))

    def _is_full(self, path):
        return any(path.is_relative_to(folder) for folder in list(self.full))


@cache
def tinted(number):
    """Its top rows have a colour that no other has."""
    colour = 58 + _STEP * np.array(np.unravel_index(number, (_LEVELS,) * 3))
    rough = np.random.default_rng(number).integers(-45, 46, (SIZE[1] // 2, SIZE[0] // 2, 3)).repeat(2, 0).repeat(2, 1)
    rough = rough + np.random.default_rng(number).integers(-8, 9, rough.shape)
    return Image.fromarray((colour + rough - rough[:16].mean(axis=(0, 1))).clip(0, 255).astype(np.uint8))


def tinted_file(number, suffix):
    exif = Image.Exif()
    exif[271] = f"maker {number}"
    options = {".jpg": {"format": "JPEG", "quality": 95, "exif": exif}, ".png": {"format": "PNG", "exif": exif}}
    tinted(number).save(out := io.BytesIO(), **options.get(suffix, {"format": "BMP"}))
    return out.getvalue()


def clip_file(number):
    return b"\0\0\0\x18ftypmp42" + random.Random(number).randbytes(3000)


def number_of(image):
    top = np.asarray(image.convert("RGB"))[: image.height // 3].mean(axis=(0, 1))
    return int(np.ravel_multi_index(((top - 58) / _STEP).round().astype(int).clip(0, _LEVELS - 1), (_LEVELS,) * 3))


def likeness(source, image):
    """In dB, and 99 if exact."""
    return min(99, psnr(source.convert("RGB"), image.convert("RGB").resize(source.size)))

"""The last word on each file in this run, so that each thing is said once and the exit status is true."""

from collections.abc import Callable

from ..sources.backlog import Waiting, key_of
from ..sources.card import WaitingFile
from ..sources.outcomes import Fate, Outcome

_FORGET_ABOVE = 1024
DELIVERED = (Fate.STORED, Fate.UP_TO_DATE, Fate.DUPLICATE)


class Tally:
    def __init__(self, is_listed: Callable[[object], bool]) -> None:
        self.on_outcome: Callable[[Outcome], None] = lambda outcome: None
        self.missing: dict[object, tuple[Waiting, Outcome]] = {}
        self._fates: dict[object, Fate] = {}
        self._is_listed, self._forget_at = is_listed, _FORGET_ABOVE

    def note(self, waiting: Waiting, outcome: Outcome) -> bool:
        """Whether it was news."""
        key, fate = key_of(waiting), outcome.fate
        before, was_missing = self._fates.get(key), self.missing.pop(key, None)
        if outcome.error:
            self.missing[key] = waiting, outcome
            is_news = not was_missing or str(was_missing[1].error) != str(outcome.error)
        elif fate in (Fate.STORED, Fate.PREVIEW):
            is_news = True
        else:
            is_news = before != fate and not (before in DELIVERED and fate in DELIVERED)
        if len(self._fates) > self._forget_at:
            self._fates = {key: each for key, each in self._fates.items() if self._is_listed(key)}
            self._forget_at = 2 * len(self._fates) + _FORGET_ABOVE
        self._fates[key] = fate
        if is_news:
            self.on_outcome(outcome)
        return is_news

    def forget(self, waiting: Waiting) -> None:
        self._fates.pop(key_of(waiting), None)
        self.missing.pop(key_of(waiting), None)

    def drop_solved(self, present: list[Waiting]) -> None:
        """A file that was renamed answers by its new name, and a folder that can now be read by its files'."""
        keys, files = set(map(key_of, present)), identities(present)
        for key, (waiting, outcome) in list(self.missing.items()):
            if key not in keys and isinstance(waiting, WaitingFile) and waiting.source != waiting.version.path:
                if not waiting.is_file or outcome.fate == Fate.EMPTY or identities([waiting]) <= files:
                    del self.missing[key]
            elif key not in keys and not waiting.name:
                del self.missing[key]


def identities(found: list[Waiting]) -> set[tuple[int, int, int]]:
    """What a file keeps when it or its folder is renamed."""
    versions = (each.version for each in found if isinstance(each, WaitingFile))
    return {(version.inode, version.size, version.modified_ns) for version in versions}

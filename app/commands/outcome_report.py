"""What `put` and `send` print of each file. Long lists are summarised, except in JSON."""

import asyncio
from collections import Counter

from stillwire.commands.terminal import report, report_json, say, warn
from stillwire.common.errors import printable
from stillwire.sender.sources.outcomes import Fate, Outcome

_NAMED_AT_ONCE, _SUMMARY_SECONDS = 10, 5.0
_COMPLETE = (Fate.STORED, Fate.UP_TO_DATE, Fate.DUPLICATE)


class OutcomeReport:
    def __init__(self, as_json: bool = False, is_watching: bool = False) -> None:
        self.counts: Counter[Fate] = Counter()
        self._as_json, self._is_watching = as_json, is_watching
        self._lately: Counter[Fate] = Counter()
        self._failing: set[Fate] = set()
        self._timer: asyncio.TimerHandle | None = None

    def add(self, outcome: Outcome, in_words: bool = True) -> None:
        name, fate, notes, error, references = outcome
        self.counts[fate] += 1
        if self._as_json and not (self._is_watching and fate == Fate.UP_TO_DATE):
            details: dict[str, object] = {"error": str(error)} if error else {"notes": list(notes)}
            details |= {"references": references} if fate == Fate.STORED else {}
            report_json({"name": name, "complete": fate in _COMPLETE, **details, "status": fate.value})
        if fate in (Fate.STORED, Fate.PREVIEW):
            for note in notes if fate == Fate.STORED else ():
                say(f"{name}: {note}")
            if not self._as_json:
                report(f"{printable(name)}: {'stored' if fate == Fate.STORED else 'preview stored'}")
        elif in_words:
            self._name(outcome)

    def summarise(self) -> None:
        if self._timer:
            self._timer.cancel()
        lately, self._lately, self._timer = self._lately, Counter(), None
        for fate, count in lately.items():
            if fate == Fate.UP_TO_DATE:
                say(f"{count} pictures were up to date" if count > 1 else "1 picture was up to date")
            elif count > _NAMED_AT_ONCE:
                (warn if fate in self._failing else say)(f"and {count - _NAMED_AT_ONCE} more files: {fate.value}")

    def _name(self, outcome: Outcome) -> None:
        name, fate, notes, error, _ = outcome
        self._lately[fate] += 1
        if self._is_watching and not self._timer:
            self._timer = asyncio.get_running_loop().call_later(_SUMMARY_SECONDS, self.summarise)
        if error:
            self._failing.add(fate)
        if self._lately[fate] > _NAMED_AT_ONCE or fate == Fate.UP_TO_DATE:
            return
        if error:
            warn(str(error) if f"{name}'" in str(error) or f"{name}:" in str(error) else f"{name}: {error}")
        else:
            say(f"{name} is {'not sent again' if fate == Fate.DUPLICATE else 'left out'}: {'; '.join(notes)}")

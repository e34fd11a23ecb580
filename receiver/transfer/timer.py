"""What a download asks of the timer that says when its next request is due, whatever the link. No I/O."""

from typing import Protocol


class Timer(Protocol):
    due: float
    is_bulk: bool  # other transfers keep the link busy, so this one reports seldom
    says_done: bool  # the sender goes on until it is told that the transfer is over

    def postpones(self, now: float) -> bool:
        """Whether a request that is due should wait after all."""

    def on_report(self, now: float) -> None: ...

    def on_packet(self, size: int, hole_settles_at: float | None, now: float) -> None: ...

    def on_status(self, now: float) -> None:
        """The sender has answered, and is not coding."""

    def on_wait(self, idle_seconds: float, now: float) -> None:
        """The sender will speak when it has something. That is soon, unless it needs a word after `idle_seconds`."""

    def on_marker(self, is_news: bool, now: float) -> None:
        """A status has come behind the packets."""

    def hurry(self, due: float) -> None:
        """There is news for the sender."""

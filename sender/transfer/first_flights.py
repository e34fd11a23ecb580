"""Answering an address that has shown no valid token (RFC 9000, 8.1). No I/O.

Invariants:
- It gets at most three times the bytes that came from it, and only in answer to a datagram.
- What is remembered of it is small, short-lived and bounded in count, and losing it costs only a few packets.
"""

from collections import OrderedDict
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ...common.rate_limit import Bucket
from ...common.system.datagrams import Peer, SocketAddress
from ...common.wire.messages import AMPLIFICATION, Code, Request, Status
from ..congestion.pacer import Pacing
from ..settings import Settings
from .payload import Payload
from .source import Source
from .transfer import Transfer

MAX_REMEMBERED, REMEMBERED_SECONDS = 1024, 60.0
_ANSWERED_REQUESTS, _IMPATIENT_REQUESTS = 2, 10
_PAIR_BYTES = 470  # from this much credit a stream's answer is a pair, whose spacing shows the link's rate
_UNPACED_BYTES = 14_400  # a first flight cannot be paced, so a sender that is held below this a second sends none


@dataclass
class _Account:
    transfer: Transfer
    credit: int = 0


class FirstFlights:
    def __init__(self, source: Source, settings: Settings, pacing: Pacing, seal_bytes: int) -> None:
        self._source, self._pacing, self._seal_bytes = source, pacing, seal_bytes
        self._allowed = not settings.rate or settings.rate >= 8 * _UNPACED_BYTES
        self._budget = Bucket(settings.max_request_rate)
        self._accounts: OrderedDict[tuple[SocketAddress, bytes], _Account] = OrderedDict()

    def __len__(self) -> int:
        return len(self._accounts)

    def answer(
        self, request: Request, peer: Peer, size: int, issue_token: Callable[[], bytes], may_start: bool, now: float
    ) -> Iterator[bytes]:
        """The start of the picture if it is ready, or else just the token."""
        credit = AMPLIFICATION * size
        if not may_start or request.received or not self._budget.take(now):
            if len(status := _token_status(request, issue_token(), False)) + self._seal_bytes <= credit:
                yield status
            return
        account = self._account(request, peer, now)
        account.credit = min(account.credit + credit, max(credit, _UNPACED_BYTES))
        transfer = account.transfer
        is_repeat = size < _PAIR_BYTES // AMPLIFICATION and _ANSWERED_REQUESTS < request.serial < _IMPATIENT_REQUESTS
        # The answers may only be slow. A client with a stale token knows the round trip, so its were lost.
        if is_repeat and request.acknowledgement and not transfer.random_loss.requests_lost and not request.token:
            return
        payload = (
            transfer.outcome if isinstance(transfer.outcome, Payload) else self._source.peek(transfer.demand, request)
        )
        ready = bool(self._allowed and payload and (payload.stream or payload.packets) and not payload.single_shot)
        answers, token = 0, issue_token()
        if payload and ready:
            transfer.answer_with(payload)
            for message in self._spend(account, request, token, now):
                answers += 1
                yield message
        # Where requests are lost, answers will be too, and it takes two of them to show the link's rate.
        wanted = AMPLIFICATION if transfer.random_loss.requests_lost and request.acknowledgement else 1
        status = _token_status(request, token, ready)
        for _ in range(min(wanted - answers, account.credit // (len(status) + self._seal_bytes))):
            account.credit -= len(status) + self._seal_bytes
            yield status

    def adopt(self, request: Request, peer: Peer) -> Transfer | None:
        """The transfer as far as it got, now that its address is validated."""
        account = self._accounts.pop((peer.address, request.transfer), None)
        return account.transfer if account and account.transfer.latest.query == request.query else None

    def sweep(self, now: float) -> None:
        while self._accounts and now - next(iter(self._accounts.values())).transfer.heard_at > REMEMBERED_SECONDS:
            self._accounts.popitem(last=False)

    def _account(self, request: Request, peer: Peer, now: float) -> _Account:
        key = peer.address, request.transfer
        account = self._accounts.pop(key, None)
        if account is None or account.transfer.latest.query != request.query:
            header_bytes = self._pacing.header_bytes(peer.address)
            account = _Account(Transfer(request._replace(start=0), peer, self._seal_bytes, header_bytes, now))
        account.transfer.note_request(request, now)
        self._accounts[key] = account
        if len(self._accounts) > MAX_REMEMBERED:
            self._accounts.popitem(last=False)
        return account

    def _spend(self, account: _Account, request: Request, token: bytes, now: float) -> Iterator[bytes]:
        transfer = account.transfer
        transfer.next_sequence = max(transfer.next_sequence, request.start)  # version 1 numbers its first flight
        most = account.credit // 2 if transfer.demand.in_order and account.credit >= _PAIR_BYTES else account.credit
        # Once there is something to show, a scrap of credit is better saved than spent mostly on headers.
        while account.credit >= _PAIR_BYTES // 2 or not transfer.flight:
            if not (
                message := transfer.next_message(
                    now, token=token, most_bytes=min(most - self._seal_bytes, transfer.message_bytes)
                )
            ):
                return
            most = account.credit = account.credit - len(message) - self._seal_bytes
            yield message


def _token_status(request: Request, token: bytes, ready: bool) -> bytes:
    return Status(request.transfer, request.serial, Code.TOKEN, value=not ready, token=token).to_bytes()

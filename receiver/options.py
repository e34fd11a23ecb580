"""What a fetch can be asked for, checked and put in order."""

from dataclasses import dataclass, field, replace
from typing import Any

from ..common import units
from ..common.errors import (
    UsageError,
)
from ..common.protection.traces import planned_channel
from ..common.spec import Spec
from ..common.wire.keys import read_key
from .patience import Patience
from .retrieval import Transport

MODES = ("udp", "hybrid", "tcp")
_DEFAULT_TCP_SHARE, _DEFAULT_ALPHA = 0.5, 1.2


@dataclass(frozen=True)
class Options:
    spec: Spec = field(default_factory=Spec)
    transport: Transport = field(default_factory=Transport)
    deadline: float | None = None
    restore: bool = True
    key: bytes | None = None
    rate: float | None = None  # of the link, in bits a second
    fresh: bool = False  # ignore what is remembered and stored

    @classmethod
    def from_keywords(
        cls,
        *,
        mode: str | None = None,
        tcp_share: Any = None,
        alpha: Any = None,
        repair: bool = True,
        no_repair: bool = False,
        loss: Any = None,
        burst: Any = None,
        channel: Any = None,
        deadline: Any = None,
        timeout: Any = None,
        restore: bool = True,
        no_restore: bool = False,
        key_file: Any = None,
        rate: Any = None,
        fresh: bool = False,
        **coding: Any,
    ) -> "Options":
        if mode is None and (tcp_share is not None or alpha is not None):
            mode = "hybrid"
        if mode not in (None, *MODES):
            raise UsageError(f"mode must be one of {', '.join(MODES)}, not '{mode}'")
        if mode != "hybrid" and (tcp_share is not None or alpha is not None):
            raise UsageError("tcp_share and alpha are for hybrid mode")
        if mode == "hybrid":
            tcp_share = _DEFAULT_TCP_SHARE if tcp_share is None else units.fraction(tcp_share)
            alpha = _DEFAULT_ALPHA if alpha is None else alpha
            mode = {0: "udp", 1: "tcp"}.get(tcp_share, mode)
        loss, burst = planned_channel(loss, burst, channel)
        single_shot = no_repair or not repair or coding.get("copies") not in (None, 1, "1")
        spec = Spec.from_keywords(
            tcp_share=tcp_share, alpha=alpha, single_shot=single_shot, loss=loss, burst=burst, **coding
        )
        hint = None if loss is None else spec.loss
        if not single_shot:  # then loss changes only how much is sent, and one cached coding serves all
            spec = replace(spec, loss=Spec.loss, burst=Spec.burst)
        seconds = None if deadline is None else units.seconds(deadline)
        patience = Patience(None if timeout is None else units.seconds(timeout), seconds or 0)
        if seconds == 0 or patience.timeout == 0:
            raise UsageError("a deadline or timeout must be more than 0")
        return cls(
            spec,
            Transport(mode, hint, patience),
            seconds,
            restore=restore and not no_restore,
            key=read_key(key_file),
            rate=None if rate is None else units.bit_rate(rate),
            fresh=bool(fresh),
        )

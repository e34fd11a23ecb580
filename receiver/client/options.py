"""What a fetch can be asked for, checked and put in order."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

from ...common import units
from ...common.errors import UsageError
from ...common.links.address import Address, tuned
from ...common.links.radio_address import RADIO_KEYWORDS, Radio
from ...common.protection.traces import planned_channel
from ...common.spec import LOOKS, Spec, is_video_scheme, usual_packet_size
from ...common.wire.key_file import read_key
from ...common.wire.messages import check_two_way
from ..transfer.patience import Patience
from .transports import TransportOptions, comes_in_order

MODES = ("udp", "hybrid", "tcp")
_DEFAULT_TCP_SHARE, _DEFAULT_ALPHA = 0.5, 1.2


@dataclass(frozen=True)
class Options:
    spec: Spec = field(default_factory=Spec)
    transport: TransportOptions = field(default_factory=TransportOptions)
    deadline: float | None = None
    restore: bool = True
    key: bytes | None = None
    rate: float | None = None  # of the link, in bits a second
    fresh: bool = False  # ignore what is remembered and stored
    video: bool = False
    any_original: bool = False  # take a file that is no picture or clip
    reference: bool = True  # where several pictures come, predict each from earlier ones

    @property
    def uses_references(self) -> bool:
        """A recording must stand alone."""
        is_in_order = comes_in_order(self.spec) or self.transport.mode == "tcp"
        return self.reference and self.spec.tune == LOOKS and is_in_order and not self.transport.record

    def recorded_by(self, record: Callable[[bytes], None]) -> "Options":
        return replace(self, transport=replace(self.transport, record=record, mode="udp"))

    @classmethod
    def for_address(cls, address: Address, *, video: bool = False, **given: Any) -> tuple[Address, "Options"]:
        """A radio takes its own settings, and has smaller packets and no TCP."""
        if video := video or is_video_scheme(given.get("scheme")):
            given["packet_size"] = given.get("packet_size") or usual_packet_size(video)
        of_radios = {name: given.pop(name, None) for name in RADIO_KEYWORDS}
        options = replace(cls.from_keywords(**given), video=video)
        address = tuned(address, options.rate, **of_radios)
        if not isinstance(address, Radio):
            return address, options
        if options.transport.mode not in (None, "udp"):
            raise UsageError(f"{address} carries no TCP, so it has only one mode")
        size = address.two_way_datagram_bytes(options.spec.packet_size if given.get("packet_size") else None)
        spec, transport = replace(options.spec, packet_size=size), replace(options.transport, mode="udp")
        return address, replace(options, spec=spec, transport=transport)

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
        reference: bool = True,
        no_reference: bool = False,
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
        check_two_way(spec)
        hint = None if loss is None else spec.loss
        if not single_shot:  # then loss changes only how much is sent, and one cached coding serves all
            spec = replace(spec, loss=Spec.loss, burst=Spec.burst)
        seconds = None if deadline is None else units.seconds(deadline)
        patience = Patience(None if timeout is None else units.seconds(timeout), seconds or 0)
        if seconds == 0 or patience.timeout == 0:
            raise UsageError("a deadline or timeout must be more than 0")
        return cls(
            spec,
            TransportOptions(mode, hint, patience),
            seconds,
            restore=restore and not no_restore,
            key=read_key(key_file),
            rate=None if rate is None else units.bit_rate(rate),
            fresh=bool(fresh),
            reference=bool(reference) and not no_reference,
        )

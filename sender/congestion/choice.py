"""Which pacing a link gets."""

from ...common.links.radio_address import Radio
from ..settings import Settings
from .pacer import Pacing
from .turn_pacer import TurnPacing
from .window_pacer import WindowPacing


def pacing_for(address: object, settings: Settings) -> Pacing:
    return TurnPacing(address) if isinstance(address, Radio) else WindowPacing(settings)

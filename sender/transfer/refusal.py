"""Saying no to a request."""

from typing import NamedTuple

from ...common.errors import ImageError, NotFoundError, StillwireError
from ...common.wire.messages import Code


class Refusal(NamedTuple):
    code: Code
    text: str


def refusal_for(error: StillwireError) -> Refusal:
    codes = {NotFoundError: Code.NOT_FOUND, ImageError: Code.BAD_PICTURE}
    return Refusal(
        next((code for kind, code in codes.items() if isinstance(error, kind)), Code.BAD_REQUEST), str(error)
    )


def busy(cause: str) -> Refusal:
    return Refusal(Code.BUSY, f"the sender is busy: {cause}")

"""What the far end's refusals, notices and silence are raised as."""

from ..errors import (
    GaveUp,
    ImageError,
    NotFoundError,
    StillwireError,
    TransferError,
    UsageError,
    VersionError,
    printable,
)
from .frame import VERSION
from .messages import Code, Notice, Problem, Status

IS_A_VIDEO = "is a video: watch it with --follow --video"


class Unheeded(TransferError):
    """The far end sent only a notice. Anyone can forge one, so it ends no command that is meant to run on."""


class OtherVersion(Unheeded, VersionError):
    pass


def gave_up(far_end: object, absent: str, has_answered: bool, seconds: float, notice: Notice | None) -> GaveUp:
    who = f"{far_end} fell silent" if has_answered else f"no {absent} at {far_end}"
    hearsay = f", but for an unsigned notice that it {_complaint(notice)}" if notice and not has_answered else ""
    return GaveUp(f"{who}: no answer in {seconds:g} s{hearsay}")


def notice_error(notice: Notice, far_end: object) -> StillwireError:
    kind = Unheeded if notice.problem in (Problem.KEY_NEEDED, Problem.WRONG_KEY, Problem.NO_KEY) else OtherVersion
    return kind(f"the sender at {far_end} {_complaint(notice)}")


def _complaint(notice: Notice) -> str:
    causes = {
        Problem.KEY_NEEDED: "needs a key: give --key-file",
        Problem.WRONG_KEY: "uses another key",
        Problem.NO_KEY: "uses no key, but one was given",
    }
    if cause := next((text for problem, text in causes.items() if problem == notice.problem), None):
        return cause
    return f"speaks wire version {notice.version}; this release speaks version {VERSION}"


def refusal_error(status: Status) -> StillwireError:
    kinds = {Code.NOT_FOUND: NotFoundError, Code.BAD_PICTURE: ImageError, Code.BAD_REQUEST: UsageError}
    kind = next((error for code, error in kinds.items() if code == status.code), TransferError)
    return kind(printable(status.text) or "the sender refused the request")

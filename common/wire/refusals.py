"""What the far end's refusals, notices and silence are raised as."""

from ..errors import ImageError, NotFoundError, StillwireError, TransferError, UsageError, VersionError, printable
from .frame import VERSION
from .messages import Code, Notice, Problem, Status


class NoAnswer(TransferError):
    """Nothing came back, or the far end fell silent."""


def notice_error(notice: Notice, far_end: object) -> StillwireError:
    causes = {
        Problem.KEY_NEEDED: "needs a key: give --key-file",
        Problem.WRONG_KEY: "uses another key",
        Problem.NO_KEY: "uses no key, but one was given",
    }
    if cause := next((text for problem, text in causes.items() if problem == notice.problem), None):
        return TransferError(f"the sender at {far_end} {cause}")
    return VersionError(f"{far_end} speaks wire version {notice.version}; this release speaks version {VERSION}")


def refusal_error(status: Status) -> StillwireError:
    kinds = {Code.NOT_FOUND: NotFoundError, Code.BAD_PICTURE: ImageError, Code.BAD_REQUEST: UsageError}
    kind = next((error for code, error in kinds.items() if code == status.code), TransferError)
    return kind(printable(status.text) or "the sender refused the request")

"""The addresses of network cameras, and reading those that speak HTTP. All of this blocks.

An address may hold a password anywhere after its scheme, so only its host is ever shown.
"""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from urllib.parse import quote, unquote

from ..errors import ImageError, UsageError, reason
from ..pictures.image_formats import looks_like_picture
from ..pictures.jpeg_stream import MOST_FRAME_BYTES, jpegs_in

SCHEMES = "rtsp", "rtsps", "http", "https"
_ADDRESS = re.compile(r"(\w+)://(?:([^?=]*|[^/]*)@)?((?:\[[0-9a-fA-F:.]+\]|[\w.-]+)(?::\d{1,5})?)([/?].*)?", re.DOTALL)
_READ_BYTES = 1 << 16


def is_address(source: object) -> bool:
    return isinstance(source, str) and bool(re.match(r"[a-zA-Z]\w+://", source))


@dataclass(frozen=True)
class CameraAddress:
    scheme: str
    host: str  # with its port
    path: str = field(repr=False)
    user: str = field(repr=False)
    password: str = field(repr=False)

    @classmethod
    def parse(cls, text: str) -> "CameraAddress":
        if (scheme := text.partition(":")[0].lower()) not in SCHEMES:
            raise UsageError(f"a camera's address starts with one of {', '.join(f'{each}://' for each in SCHEMES)}")
        if not (match := _ADDRESS.fullmatch(text.strip())):
            raise UsageError(f"that is not an address such as {scheme}://USER:PASSWORD@HOST:PORT/PATH")
        user, _, password = (match[2] or "").partition(":")
        return cls(scheme, match[3], quote(match[4] or "/", "%/?&=:;,+@$!*()[]~'"), unquote(user), unquote(password))

    def __str__(self) -> str:
        return f"{self.scheme}://{self.host}"

    @property
    def with_password(self) -> str:
        login = f"{quote(self.user, '')}:{quote(self.password, '')}@" * bool(self.user)
        return f"{self.scheme}://{login}{self.host}{self.path}"


def http_pictures(address: CameraAddress, patience: float) -> Iterator[bytes]:
    """The one of a snapshot, or each of an MJPEG stream."""
    import http.client
    import urllib.error
    import urllib.request as web  # slow to load

    passwords, opener = web.HTTPPasswordMgrWithDefaultRealm(), web.OpenerDirector()
    if address.user:
        passwords.add_password(None, str(address), address.user, address.password)
    logins = web.HTTPDigestAuthHandler(passwords), web.HTTPBasicAuthHandler(passwords)
    errors = web.HTTPRedirectHandler(), web.HTTPErrorProcessor(), web.HTTPDefaultErrorHandler()
    for handler in (web.HTTPHandler(), web.HTTPSHandler(), web.UnknownHandler(), *logins, *errors):  # and no proxy
        opener.add_handler(handler)
    try:
        with opener.open(f"{address}{address.path}", timeout=patience) as response:
            if (
                response.headers.get_content_maintype() == "multipart"
                or "motion" in response.headers.get_content_type()
            ):
                yield from jpegs_in(iter(partial(response.read1, _READ_BYTES), b""))
            elif looks_like_picture(data := response.read(MOST_FRAME_BYTES)) and not response.length:
                yield data
            else:
                raise ImageError(
                    f"cannot read {address}: its answer is {'cut short' if response.length else 'no picture'}"
                )
    except urllib.error.HTTPError as error:
        cause = "the user name or password is wrong" if error.code in (401, 403) else f"it answers {error.code}"
        raise ImageError(f"cannot read {address}: {cause}") from None
    except OSError as error:
        inner = getattr(error, "reason", error)
        raise ImageError(
            f"cannot read {address}: {reason(inner) if isinstance(inner, OSError) else 'it leads elsewhere'}"
        ) from None
    except (http.client.HTTPException, ValueError):  # their texts may repeat the address
        raise ImageError(f"cannot read {address}: its answer is not understood") from None

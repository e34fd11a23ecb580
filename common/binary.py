"""Variable-length integers, and a cursor that never reads past its bytes."""

from .errors import FormatError


def varint(*values: int) -> bytes:
    """Unsigned LEB128: seven bits a byte, lowest first."""
    out = bytearray()
    for value in values:
        while value > 0x7F:
            out.append(value & 0x7F | 0x80)
            value >>= 7
        out.append(value)
    return bytes(out)


def sized(data: bytes) -> bytes:
    return varint(len(data)) + data


def tagged(fields: dict[int, bytes]) -> bytes:
    """Optional fields, empty ones left out, closed by tag 0."""
    return b"".join(varint(tag) + sized(value) for tag, value in fields.items() if value) + b"\0"


def text_bytes(text: str) -> bytes:
    """UTF-8, passing through the bytes of file names that are not."""
    return text.encode("utf-8", "surrogateescape")


def bytes_text(data: bytes) -> str:
    return data.decode("utf-8", "surrogateescape")


class Truncated(FormatError):
    """The bytes end early. In a stream that is still arriving this is no fault."""

    def __init__(self, message: str = "the data ends early") -> None:
        super().__init__(message)


class Cursor:
    def __init__(self, data: bytes | memoryview, position: int = 0) -> None:
        self.data = data
        self.position = position

    def take(self, count: int) -> bytes:
        end = self.position + count
        if end > len(self.data):
            raise Truncated
        piece = bytes(self.data[self.position : end])
        self.position = end
        return piece

    def byte(self) -> int:
        try:
            value = self.data[self.position]
        except IndexError:
            raise Truncated from None
        self.position += 1
        return value

    def varint(self) -> int:
        if (value := self.byte()) < 0x80:
            return value
        value &= 0x7F
        for shift in range(7, 56, 7):
            byte = self.byte()
            value |= (byte & 0x7F) << shift
            if byte < 0x80:
                return value
        raise FormatError("a number is too long")

    def sized(self) -> bytes:
        return self.take(self.varint())

    def tagged(self) -> dict[int, bytes]:
        fields = {}
        while tag := self.varint():
            fields[tag] = self.sized()
        return fields

    def rest(self) -> bytes:
        return self.take(len(self.data) - self.position)

"""How a picture is to be coded: the options, their checks, and their form on the wire."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields, replace
from typing import Any

from . import units
from .binary import Cursor, bytes_text, tagged, text_bytes, varint
from .errors import FormatError, UsageError
from .region import parse_region

MAX_PIXELS = 80_000_000
MAX_SIDE = 1 << 20
MAX_CODED_BYTES = 256 << 20
MAX_PACKETS = 1 << 21
MIN_PACKET_SIZE, DEFAULT_PACKET_SIZE, MAX_PACKET_SIZE = 128, 1200, 8972
MIN_COMPACT_SIZE, RADIO_PACKET_SIZE, _VIDEO_PACKET_SIZE = 48, 255, 600
MIN_CODED_BYTES = 64
MAX_LOSS = 0.95

_DEFAULT_FLOOR_BYTES = 4096
_TINY_FLOOR_BYTES = 256
_SCALE = 1_000_000

TUNES = LOOKS, PSNR = "looks", "psnr"

# The first choice of each option is its default. A scheme's place here is its number on the wire.
SCHEME_OPTIONS: dict[str, dict[str, tuple[Any, ...]]] = {
    "layered": {},
    "polyphase": {
        "descriptions": (2, 4),
        "conceal": ("optimal", "zero", "duplicate", "interpolate"),
        "correlation": ("measured", "unified", "scenes", "textures", "image"),
    },
    "orb": {"descriptions": (2, 4), "transform": ("orb", "plain")},
    "codeblock": {
        "descriptions": tuple(range(2, 9)),
        "levels": (3, 1, 2, 4, 5, 6, 7, 8),
        "allocation": ("equal", "searched"),
        "conceal": ("interpolate", "zero"),
    },
    "scatter": {
        "grouping": ("single", "vector", "block"),
        "levels": (3, 1, 2),
        "conceal": ("warped", "bicubic", "zero"),
    },
}
ORB_DCT = "orb-dct"
QUANTISER_FACTORS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 25, 31)
VIDEO_SCHEME_OPTIONS: dict[str, dict[str, tuple[Any, ...]]] = {
    ORB_DCT: {
        "descriptions": ("auto", 1, 2, 4),
        "transform": ("auto", "orb", "plain"),
        "allocation": ("slope", "uniform"),
        "matrix": ("flat", "scaled"),
        "factor": (0, *QUANTISER_FACTORS),  # in place of a budget
    }
}


@dataclass(frozen=True)
class Spec:
    """A field's place is its tag on the wire, so new ones go last. Zero means "not given"."""

    scheme: str = "layered"
    options: str = ""  # "key=value,key=value", sorted
    packet_size: int = DEFAULT_PACKET_SIZE
    packets: int = 0
    bpp: float = 0.0
    size: int = 0
    lossless: bool = False
    max_side: int = 0
    single_shot: bool = False  # no repair will follow
    loss: float = 0.1
    burst: float = 2.0
    tcp_share: float = 0.0
    alpha: float = 1.0
    copies: int = 1
    thumbnail: bool = False
    slow_link: bool = False  # also plan for being watched while the packets arrive
    region: str = ""
    original: bool = False  # the picture is a preview, and the file itself follows it
    tune: str = PSNR  # a wish: it has no tag, and releases before 1.2 do not see it

    def __post_init__(self) -> None:
        self.scheme_options()
        if self.region and self.region != parse_region(self.region):
            raise UsageError(f"'{self.region}' is not a region")
        least = MIN_COMPACT_SIZE if self.single_shot and self.scheme == "layered" else MIN_PACKET_SIZE
        rules = (
            (
                least <= self.packet_size <= MAX_PACKET_SIZE,
                f"the packet size must be {least} to {MAX_PACKET_SIZE} bytes, not {self.packet_size}",
            ),
            (self.packets <= MAX_PACKETS, f"at most {MAX_PACKETS} packets can be made"),
            (
                bool(self.bpp) + bool(self.size) + self.lossless <= 1,
                "give only one of bpp, size and lossless",
            ),
            (self.bpp <= 64, "bpp must be 64 or less"),
            (
                not 0 < self.size < MIN_CODED_BYTES,
                f"a budget of {self.size} bytes is too small: a picture needs at least {MIN_CODED_BYTES}",
            ),
            (self.size <= MAX_CODED_BYTES, f"size must be {units.show_bytes(MAX_CODED_BYTES)} or less"),
            (self.max_side < 1 << 31, "max_side is too large"),
            (self.loss <= MAX_LOSS, f"the loss to plan for must be {MAX_LOSS:.0%} or less"),
            (1 <= self.burst <= 10_000, "burst is the mean length of a run of losses: 1 to 10000"),
            (self.tcp_share <= 1, "tcp_share must be 100% or less"),
            (1 <= self.alpha <= 3, "alpha is the redundancy of the UDP part: 1 to 3"),
            (1 <= self.copies <= 8, "copies must be 1 to 8"),
            (self.scheme == "layered" or not self.lossless, "only the layered scheme can be lossless"),
            (
                not self.original or not (self.lossless or self.region),
                "the original is the whole file: leave out lossless and region",
            ),
            (
                not self.original or (self.scheme == "layered" and not self.single_shot),
                "an original needs the layered scheme, and repair",
            ),
            (self.tune in TUNES, f"tune must be {' or '.join(TUNES)}, not '{self.tune}'"),
            (self.scheme != "layered" or self.copies == 1, "copies is for the papers' schemes, not layered"),
        )
        for holds, problem in rules:
            if not holds:
                raise UsageError(problem)

    @property
    def compact(self) -> bool:
        """Whether its packets have the short header."""
        return self.packet_size < MIN_PACKET_SIZE

    @classmethod
    def from_keywords(cls, **given: Any) -> "Spec":
        """From what a user passed: None means not given, and unknown keywords are scheme options."""
        given = {key: value for key, value in given.items() if value is not None}
        values = {}
        for key in given.keys() & _READERS.keys():
            try:
                values[key] = _READERS[key](given.pop(key))
            except UsageError as error:
                raise UsageError(f"{key}: {error}") from None
            if key in ("packets", "bpp", "size", "max_side") and values[key] < 1 / _SCALE:
                raise UsageError(f"{key} is too small: it must be more than 0")
        spec = cls(options=",".join(f"{key}={value}" for key, value in sorted(given.items())), **values)
        return replace(spec, tune=PSNR) if spec.lossless or spec.original or spec.scheme != "layered" else spec

    def scheme_options(self) -> dict[str, Any]:
        if self.scheme not in (schemes := SCHEME_OPTIONS | VIDEO_SCHEME_OPTIONS):
            raise UsageError(f"no scheme '{self.scheme}': choose from {', '.join(schemes)}")
        choices = schemes[self.scheme]
        chosen = {key: values[0] for key, values in choices.items()}
        for key, value in parse_options(self.options).items():
            if key not in choices:
                has = f"it has {', '.join(choices)}" if choices else "it has none"
                raise UsageError(f"the {self.scheme} scheme has no option '{key}' ({has})")
            allowed = {str(choice): choice for choice in choices[key]}
            if value not in allowed:
                raise UsageError(f"{key} must be one of {', '.join(sorted(allowed))}, not '{value}'")
            chosen[key] = allowed[value]
        return chosen

    def coded_size(self, pixels: int) -> int:
        """The bytes to spend on a lossy picture."""
        if self.size:
            return min(self.size, most_useful_bytes(pixels))
        if not self.bpp:
            return max(pixels // 8, _DEFAULT_FLOOR_BYTES)
        size = int(self.bpp * pixels / 8)
        if self.bpp >= 0.1:  # a fair rate, so only a tiny picture can come out short
            return min(max(size, _TINY_FLOOR_BYTES), MAX_CODED_BYTES)
        if size < MIN_CODED_BYTES:
            raise UsageError(f"{self.bpp:g} bpp is {size} bytes, too small a budget: {MIN_CODED_BYTES} are needed")
        return size

    def to_bytes(self) -> bytes:
        changed = {}
        for tag, field in enumerate(_TAGGED, 1):
            if (value := getattr(self, field.name)) != field.default:
                scale = _SCALE if field.type is float else 1
                changed[tag] = text_bytes(value) if field.type is str else varint(round(value * scale))
        return tagged(changed) + b"\1" * (self.tune == LOOKS)

    @classmethod
    def read(cls, cursor: Cursor) -> "Spec":
        known = dict(enumerate(_TAGGED, 1))
        values: dict[str, Any] = {}
        for tag, data in cursor.tagged().items():
            if tag not in known:
                raise FormatError("the request uses an option that this sender does not know")
            field = known[tag]
            if field.type is str:
                values[field.name] = bytes_text(data)
            else:
                amount = Cursor(data).varint()
                values[field.name] = amount / _SCALE if field.type is float else amount
                if field.type is bool:
                    values[field.name] = bool(amount)
        wishes = cursor.varint() if cursor.position < len(cursor.data) else 0
        return cls(**values, tune=LOOKS if wishes & 1 else PSNR)


_TAGGED = [field for field in fields(Spec) if field.name != "tune"]


def is_video_scheme(scheme: object) -> bool:
    return isinstance(scheme, str) and scheme in VIDEO_SCHEME_OPTIONS


def usual_packet_size(video: bool) -> int:
    """Video's are small, so that a frame is enough packets for repair to work on."""
    return _VIDEO_PACKET_SIZE if video else DEFAULT_PACKET_SIZE


def most_useful_bytes(pixels: int) -> int:
    """Twice the deepest picture's raw size. A greater budget would only make empty packets."""
    return 8 * pixels + _DEFAULT_FLOOR_BYTES


def parse_options(text: str) -> dict[str, str]:
    pairs = [item.partition("=") for item in text.split(",") if item.strip()]
    for key, equals, _ in pairs:
        if not equals:
            raise UsageError(f"'{key}' is not a scheme option: write NAME=VALUE")
    return {key.strip(): value.strip() for key, _, value in pairs}


def parse_scheme(text: str) -> dict[str, str]:
    """Keywords for "orb" or "orb:descriptions=4,transform=plain"."""
    name, _, options = text.partition(":")
    chosen = parse_options(options)
    # Checked here, or any other word would pass for one of the caller's own keywords.
    Spec(name.strip(), ",".join(f"{key}={value}" for key, value in chosen.items() if key != "copies"))
    return {**chosen, "scheme": name.strip()}


_READERS: Mapping[str, Callable[[Any], Any]] = {
    "scheme": str,
    "packet_size": units.byte_count,
    "packets": units.whole,
    "bpp": units.number,
    "size": units.byte_count,
    "lossless": bool,
    "max_side": units.whole,
    "single_shot": bool,
    "loss": units.fraction,
    "burst": units.number,
    "tcp_share": units.fraction,
    "alpha": units.number,
    "copies": units.whole,
    "slow_link": bool,
    "region": parse_region,
    "original": bool,
    "tune": str,
}

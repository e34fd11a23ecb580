"""A fixed camera's pictures, and both ends of a link between which they are predicted."""

import math
import random
from collections import defaultdict

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from samples import photo

from stillwire.common import spans
from stillwire.common.pictures import image_in
from stillwire.common.references.reference import Reference
from stillwire.common.references.store import ReferenceStore
from stillwire.common.schemes.predicted import Basis, code_on
from stillwire.common.schemes.registry import render
from stillwire.common.spec import Spec
from stillwire.common.wire.messages import parse_message
from stillwire.common.wire.segments import SHORT_TRANSFER_BYTES, Piece
from stillwire.common.wire.stream import PartialStream

SIZE = 320, 240


def scene(number, size=SIZE, mode="RGB", turn=None):
    """The light wanders, the sensor is noisy, and a clock shows the number."""
    rng, image = np.random.default_rng(number), photo(size, mode)
    pixels = np.asarray(image if turn is None else image.transpose(turn), float)
    lit = pixels * (0.9 + 0.08 * np.sin(number / 3)) + 6 * np.cos(number / 5) + rng.normal(0, 1.5, pixels.shape)
    image = Image.fromarray(lit.round().clip(0, 255).astype(np.uint8))
    draw_clock(image, (4, 4), number)
    return image


def draw_clock(image, corner, number, height=16):
    """Returns its box."""
    font, draw = ImageFont.load_default(height), ImageDraw.Draw(image)
    box = (*corner, *np.add(corner, font.getbbox("00:00")[2:]).tolist())
    draw.rectangle(box, "black")
    draw.text(corner, f"{number // 60 % 24:02}:{number % 60:02}", "white", font)
    return box


def unrelated(number, size=SIZE):
    rng = random.Random(number)
    left, top, side = rng.randrange(200), rng.randrange(200), rng.randrange(180, 300)
    return photo((512, 512)).rotate(37 * number).crop((left, top, left + side, top + side)).resize(size)


def shown(stream, basis=None, end=None):
    (received := PartialStream(1, len(stream))).add(0, stream[:end])
    return render(received, predictor=basis or Basis())


class StreamBytes:
    """What passes a relay of the pictures' streams. A busy machine sends some twice, which is not counted."""

    def __init__(self, relay):
        self.limit, self._spans, relay.drop = math.inf, defaultdict(list), self._drops

    def __int__(self):
        return sum(map(spans.total, self._spans.values()))

    def _drops(self, datagram, upward):
        if int(self) > self.limit:
            return True
        if isinstance(piece := parse_message(datagram), Piece) and not piece.symbols:
            spans.add(self._spans[piece.transfer[:SHORT_TRANSFER_BYTES]], piece.start, piece.start + len(piece.payload))
        return False


class Chain:
    def __init__(self, size=3000):
        self.spec, self.store, self.count = Spec(size=size, tune="looks"), ReferenceStore(None), 0

    @property
    def basis(self):
        return Basis(tuple(self.store.held()))

    def code(self, image, basis=None, origin=None):
        self.count += 1
        picture = image_in.load(image, self.spec)
        return code_on(basis or self.basis, picture, self.spec, origin or self.count.to_bytes(8))

    def send(self, image, name="a.jpg", origin=None):
        """Returns what the receiver shows."""
        sent = self.code(image, origin=origin)
        rendered = shown(sent.coded.stream, self.basis)
        assert Reference.of(rendered.image, b"", 0).digest == sent.reference.digest
        self.store.keep(sent.reference, name)
        return rendered

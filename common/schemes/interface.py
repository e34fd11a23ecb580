"""What a scheme is: a picture to a coding, and any subset of its packets to a picture."""

from collections.abc import Callable
from typing import Protocol

from PIL import Image

from ..pictures.picture import Descriptor, Noise, Picture, Rendered
from ..spec import Spec
from ..wire.packet import CodedPicture, Received

Restorer = Callable[[Image.Image, Noise], Image.Image]


def unrestored(image: Image.Image, noise: Noise) -> Image.Image:
    return image


def any_picture(descriptor: Descriptor) -> None:
    """Admit a picture of any size."""


class Scheme(Protocol):
    def encode(self, picture: Picture, spec: Spec, datagram_bytes: int) -> CodedPicture:
        """No packet of the coding is longer than `datagram_bytes`."""

    def decode(
        self, received: Received, prefix: bytes, restore: Restorer, admit: Callable[[Descriptor], None]
    ) -> Rendered:
        """`prefix` is what came over TCP so far. `admit` may raise before memory is spent on pixels."""

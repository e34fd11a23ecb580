"""Ordinary codecs behind an ideal erasure code: any k packets give the file, fewer a flat picture."""

import io

import numpy as np
from PIL import Image

from stillwire.common.pictures.planes import psnr
from stillwire.simulation.simulator import flat_picture

HEADER_BYTES = 32
CODECS = {
    "JPEG": ("JPEG", {"optimize": True}),
    "WebP": ("WEBP", {"method": 6}),
    "JPEG 2000": ("JPEG2000", {"irreversible": True, "no_jp2": True}),
    "AVIF": ("AVIF", {}),
    "AVIF tuned": ("AVIF", {"subsampling": "4:4:4", "advanced": {"tune": "psnr"}}),
}


class IdealCode:
    def __init__(self, image, codec, packets, packet_size):
        self._payload, self._flat = packet_size - HEADER_BYTES, psnr(image, flat_picture(image))
        kind, options = CODECS[codec]
        raw = image.width * image.height * len(image.getbands())
        if kind == "JPEG2000":  # 24 bytes under, since OpenJPEG can run over by its last markers
            rates = [raw / (k * self._payload - 24) for k in range(1, packets + 1)]
            settings = [{"quality_layers": [rate], "mct": int(image.mode == "RGB")} for rate in rates]
        else:
            settings = [{"quality": quality} for quality in range(1, 101)]
        self._by_count = np.full(packets + 1, self._flat)
        for setting in settings:
            file = io.BytesIO()
            image.save(file, kind, **options, **setting)
            if (count := -(-file.tell() // self._payload)) > packets:
                break
            quality = psnr(image, Image.open(file).convert(image.mode))
            self._by_count[count:] = np.maximum(self._by_count[count:], quality)

    def mean(self, arrivals, k):
        chance = np.mean(np.array(arrivals) >= k)
        return float(chance * self._by_count[k] + (1 - chance) * self._flat)

    def best_k(self, arrivals):
        return max(range(1, len(self._by_count)), key=lambda k: self.mean(arrivals, k))

"""One embedded JPEG 2000 stream across all packets, its early bytes protected most."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import accumulate

from PIL import Image

from .. import spans
from ..errors import FormatError, NothingToShowError, UsageError
from ..j2k.codec import compress, decompress
from ..j2k.embedded import EmbeddedStream, Overflow, finest_planes, noise_level
from ..j2k.layout import Layout, natural_levels
from ..j2k.rate_curve import rate_curve
from ..looks.carrier import amplified, from_carrier
from ..looks.stage import Prepared, noise_in, prepare, without_map
from ..looks.weighting import unweigh
from ..looks.weights import MAP_OFFSET, gains_by_weights
from ..pictures.attachments import attachment_hash, with_attachment
from ..pictures.picture import Attachment, Change, Descriptor, Noise, Picture, Rendered, pixel_hash
from ..pictures.planes import from_planes
from ..protection.channel import Channel
from ..protection.erasure import Levels, capacity
from ..protection.ladder import ladder
from ..protection.planner import MAX_LEVELS, Planner, shrink
from ..references.prediction import Predictor, unpredicted
from ..spec import LOOKS, PSNR, Spec
from ..wire.frame import Kind
from ..wire.level_table import level_table
from ..wire.packet import CodedPicture, Received
from ..wire.stream import PartialStream
from .interface import Restorer, unrestored
from .layered_stream import Head, reassemble

_PREVIEW_BYTES = 40  # of each component, for the coarsest picture that is still one
_HYBRID_PREVIEW_SHARE = 20
_LAYER_GROWTH = 2.5
_FINE_GROWTH, _FINE_BYTES, _NEAR = 1.5, 100_000, 1.15  # each layer costs about 0.01 dB, and time to code
# Weighted layers have a third of the headers. Their first is one codeblock, which should fit in the shortest segment.
_WEIGHTED_GROWTH, _WEIGHTED_NEAR, _COARSE_BYTES, _WEIGHTED_FIRST_BYTES = 1.25, 1.08, 2000, 110
_FIRST_LAYER_BYTES, _PIXELS_PER_FIRST_BYTE = 200, 4000
_USUAL_SOURCE_SHARE = 0.8  # of the bytes that arrive
_INSTRUMENT_DATA = Change.DEPTH | Change.RANGE | Change.BANDS | Change.MEANING


def encode(picture: Picture, spec: Spec, datagram_bytes: int) -> CodedPicture:
    size = picture.budget(spec)
    if spec.tcp_share or not spec.single_shot:
        return _for_repair(picture, spec, size, datagram_bytes)
    room = round(spec.packets * datagram_bytes * (1 - spec.loss) * _USUAL_SOURCE_SHARE) or size
    head, prepared = _prepare(picture, spec.lossless, spec.tune, min(size, room) if spec.size or spec.bpp else room)
    channel, preview, layout = Channel(spec.loss, spec.burst), _preview_bytes(head), head.layout
    planner = Planner(rate_curve(picture.image), channel, datagram_bytes, preview, spec.slow_link, spec.compact)
    if spec.lossless:
        return _exact_shot(picture, spec, planner)
    size = max(size + len(replace(head, weights=None).to_bytes()), preview)
    if spec.packets:
        levels, shot = planner.for_packets(spec.packets), spec.packets
        if (spec.size or spec.bpp) and size < capacity(levels):
            levels = shrink(levels, size)
    else:
        levels, shot = planner.for_size(size)
    ends = _layer_ends(levels, len(level_table(levels)) + len(head.to_bytes()) + len(prepared.coded_map), layout)
    rest = replace(head, layers=len(ends)).to_bytes() + prepared.with_map(compress(prepared.image, layout, ends))
    if len(rest) < 0.9 * capacity(levels):  # the picture is exhausted before the budget
        planned = levels
        levels = _with_table(lambda total: shrink(planned, min(total, capacity(planned))), len(rest))
    return CodedPicture(Kind.PICTURE, levels, (level_table(levels) + rest)[: capacity(levels)], shot)


def sequential(
    picture: Picture, size: int | None, earlier_sizes: Sequence[int] = (), tune: str = PSNR
) -> tuple[Head, bytes]:
    """A stream that sharpens all along as it is read. No `size` means lossless.

    It starts with the very bytes that each of `earlier_sizes` gave, since it has the same weights and layers.
    """
    head, prepared = _prepare(picture, size is None, tune, min([size or 0, *earlier_sizes]))
    plain, overhead = head.plain, prepared.overhead
    reach = min(size or plain.raw_bytes // 3, plain.raw_bytes)
    budgets = [each - overhead for each in (*(each for each in earlier_sizes if each < reach), reach)]
    ends: list[int | None] = [*fine_layer_ends(plain, budgets, bool(head.weights))]
    ends[-1] = size - overhead if size and size < plain.raw_bytes else _unlimited(head.layout, size)
    try:
        body = prepared.with_map(compress(prepared.image, head.layout, ends))
    except Overflow:
        head = replace(head, plain=replace(plain, unmixed=True))
        body = compress(prepared.image, head.layout, ends)
    descriptor, extra = picture.descriptor, picture.attachment
    if extra:
        descriptor = replace(
            descriptor, attachment=Attachment(picture.attached, len(body), len(extra), attachment_hash(extra))
        )
    return replace(head, descriptor=descriptor, layers=len(ends)), body + extra


def layer_ends(head: Head, body: bytes) -> list[int]:
    coded = without_map(head.weights, memoryview(body), [(0, len(body))]).body
    ends = EmbeddedStream(head.layout, head.layers, coded).layer_ends
    return [end + (len(body) - len(coded)) * (end >= MAP_OFFSET) for end in ends]


def gets_weights(picture: Picture, tune: str, budget: int) -> bool:
    is_data = picture.attachment or picture.descriptor.changes & _INSTRUMENT_DATA
    return tune == LOOKS and not is_data and gains_by_weights(picture.image, budget)


def _prepare(picture: Picture, lossless: bool, tune: str, least_budget: int) -> tuple[Head, Prepared]:
    image, descriptor = picture.image, picture.descriptor
    plain = Layout(*image.size, image.mode, natural_levels(*image.size), reversible=lossless)
    is_weighted = not lossless and gets_weights(picture, tune, least_budget)
    prepared = prepare(image, plain, least_budget) if is_weighted else Prepared(image)
    return Head(descriptor, plain, 1, weights=prepared.weights), prepared


def _preview_bytes(head: Head) -> int:
    """The least that the best-protected level holds."""
    mapped = MAP_OFFSET + head.weights.map_bytes if head.weights and head.weights.map_bytes else 0
    return len(head.to_bytes()) + 3 * MAX_LEVELS // 2 + (mapped or _PREVIEW_BYTES * min(2, head.plain.components))


def fine_layer_ends(layout: Layout, budgets: list[int], is_weighted: bool) -> list[int]:
    """Fixed steps, and the budgets themselves. A step too near a budget is not worth its headers."""
    growth, near = (_WEIGHTED_GROWTH, _WEIGHTED_NEAR) if is_weighted else (_FINE_GROWTH, _NEAR)
    steps = [max(_FIRST_LAYER_BYTES, layout.width * layout.height // _PIXELS_PER_FIRST_BYTE)]
    while (step := steps[-1]) < budgets[-1]:
        factor = _FINE_GROWTH if step < _COARSE_BYTES else growth if step < _FINE_BYTES else _LAYER_GROWTH
        steps.append(round(step * factor))
    steps += [_WEIGHTED_FIRST_BYTES] * is_weighted
    apart = (step for step in steps if not any(budget / near < step < budget * near for budget in budgets))
    return sorted([*budgets, *(step for step in apart if step < budgets[-1])])


def _unlimited(layout: Layout, size: int | None) -> int | None:
    """A budget beyond the raw size takes everything, unless headers alone could overrun it."""
    return None if size is None or size > 2 * layout.raw_bytes + 200 else size


def _for_repair(picture: Picture, spec: Spec, size: int, datagram_bytes: int) -> CodedPicture:
    head, body = sequential(picture, None if spec.lossless else size, tune=spec.tune)
    prefix, preview = b"", _preview_bytes(replace(head, descriptor=picture.descriptor, layers=1))
    if spec.tcp_share:
        end = round(len(body) * spec.tcp_share)
        start = min(end, max(preview, len(body) // _HYBRID_PREVIEW_SHARE))
        head = replace(head, gap=(start, end))
        if spec.tcp_share == 1:
            return CodedPicture(Kind.PICTURE, (), b"", 0, head.to_bytes() + body)
        prefix, body = head.beside_packets().to_bytes() + body[:end], body[:start] + body[end:]
    rest = head.to_bytes() + body
    levels = _with_table(lambda total: ladder(total, datagram_bytes, preview), len(rest))
    shot = math.ceil(max(level.source_count for level in levels) * spec.alpha)
    return CodedPicture(Kind.PICTURE, levels, level_table(levels) + rest, shot, prefix)


def _exact_shot(picture: Picture, spec: Spec, planner: Planner) -> CodedPicture:
    head, body = sequential(picture, None)
    rest = head.to_bytes() + body
    longest = len(rest) + 1 + 5 * MAX_LEVELS
    if not spec.packets:
        levels, shot = planner.for_size(longest)
        return CodedPicture(Kind.PICTURE, levels, level_table(levels) + rest, planner.to_complete(levels, shot))
    levels = planner.for_packets(spec.packets)
    levels = shrink(levels, longest) if capacity(levels) >= longest else _with_table(planner.without_loss, len(rest))
    if (needed := max(level.source_count for level in levels)) > spec.packets:
        raise UsageError(f"{spec.packets} packets are too small a budget: lossless, this picture needs {needed}")
    return CodedPicture(Kind.PICTURE, levels, level_table(levels) + rest, spec.packets)


def _with_table(plan: Callable[[int], Levels], size: int) -> Levels:
    """Levels that hold `size` bytes as well as their own table."""
    table = 1
    while len(level_table(levels := plan(size + table))) > table:
        table = len(level_table(levels))
    return levels


def _layer_ends(levels: Levels, lead: int, layout: Layout) -> list[int | None]:
    """A layer ends with each level, early enough for the next layer's headers to share its protection."""
    bounds = [end - lead for end in accumulate(level.capacity for level in levels)]
    ends = [bounds[-1] - 2]
    for bound in reversed(bounds[:-1]):
        while ends[-1] > bound * _LAYER_GROWTH**2 > 0:  # short layers leave more to salvage
            ends.append(round(ends[-1] / _LAYER_GROWTH))
        following = max(0, ends[-1] - bound)  # a narrow level may be all taken up by later layers' headers
        headers = len(layout.precincts) + min(0.9 * following**0.6, 2.5 * layout.block_count)
        end = bound - round(headers) if bound > 8 * headers else bound - 2
        if 0 < end < ends[-1]:
            ends.append(end)
    last = ends[0] if ends[0] < layout.raw_bytes else _unlimited(layout, ends[0])
    return [*(end for end in reversed(ends[1:]) if end < layout.raw_bytes), last]


def decode(
    received: Received | PartialStream | None,
    prefix: bytes,
    restore: Restorer,
    admit: Callable[[Descriptor], None],
    predictor: Predictor = unpredicted,
) -> Rendered:
    """With no `received`, the picture in the TCP prefix alone."""
    head, body, known, whole = reassemble(received, prefix, admit)
    if (attachment := head.descriptor.attachment) is None:
        return _decode_body(head, body, known, whole, restore, predictor)
    start, end = attachment.start, attachment.start + attachment.length
    restore = unrestored if head.descriptor.has_original and spans.covers(known, 0, end) else restore
    rendered = _decode_body(head, body[:start], spans.within(known, 0, start), spans.covers(known, 0, start), restore)
    return (
        with_attachment(rendered, body[start:end]) if spans.covers(known, 0, end) else replace(rendered, complete=False)
    )


def _decode_body(
    head: Head, body: memoryview, known: spans.Spans, whole: bool, restore: Restorer, predictor: Predictor = unpredicted
) -> Rendered:
    all_bytes, weights, prediction = len(body), head.weights, head.prediction
    body, known, masking_map = without_map(weights, body, known)
    layout = amplified(head.layout, weights.precision) if weights else head.layout
    stream = EmbeddedStream(layout, head.layers, body, known)
    complete = whole or (stream.complete and not (weights and weights.map_bytes and masking_map is None))
    # A prediction is shown only with its first layer, which holds what has changed most.
    if not complete and not (stream.has_first_layer if prediction else stream.blocks):
        raise NothingToShowError("nothing to show yet: too few packets have arrived")
    codestream, restoring = stream.codestream(), restore is not unrestored and not head.layout.reversible
    coded_bytes = all_bytes if complete else sum(len(block.data) for block in stream.blocks.values())
    noise = Noise(noise_level(head.layout, stream.blocks) if restoring else 0.0)
    planes = finest_planes(layout, stream.blocks) if weights else []
    del stream, body  # OpenJPEG's peak comes next
    predicted = predictor(prediction, head.plain) if prediction else None
    image = decompress(codestream, head.layout)
    if weights:
        bands, image = from_carrier(image, head.plain, weights.precision, planes), Image.new("L", (0, 0))
        parts = unweigh(bands, head.plain.levels, weights.turns, masking_map, predicted.emphasis if predicted else None)
        if predicted:
            predicted.add_to(parts)
        image, noise = from_planes(parts, head.plain.mode), noise_in(noise.level, weights, masking_map)
    if complete and head.layout.reversible and pixel_hash(image) != head.descriptor.pixel_hash:
        raise FormatError("the picture does not match the sender's hash of it")
    image = restore(image, noise) if restoring else image
    tune, codestream = (LOOKS, b"") if weights else (PSNR, codestream)
    coded_bytes, references = (
        (coded_bytes + prediction.worth, len(prediction.names)) if prediction else (coded_bytes, 0)
    )
    return Rendered(image, head.descriptor, complete, coded_bytes, codestream, tune=tune, references=references)

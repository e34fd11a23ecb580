"""The layered stream in order, predicted from pictures that the receiver holds."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from ..j2k.codec import compress
from ..j2k.embedded import MAX_LAYERS
from ..j2k.layout import Layout, natural_levels
from ..j2k.wavelet import analyse
from ..looks.stage import carried
from ..looks.weighting import WAVELET, Masking, weigh_bands
from ..looks.weights import cells_for
from ..pictures.picture import Picture
from ..pictures.planes import channels_of, plane_of
from ..references.header import MOST_RECIPE_BYTES, Prediction
from ..references.planning import plan
from ..references.prediction import Predicted, Predictor, checksum, predict, unpredicted
from ..references.recipe import Recipe
from ..references.reference import MissingReference, Reference
from ..references.sketch import Sketch
from ..spec import Spec
from ..wire.stream import PartialStream
from . import layered
from .in_order import CodedStream, code_in_order
from .interface import any_picture, unrestored
from .layered_stream import Head

MOST_CHOSEN, _CHOSEN_IF_LARGE, _LARGE_PIXELS = 3, 2, 2_500_000
_LEAST_BUDGET, _FIRST_LAYER_BYTES = 400, 400
_LEAST_SAVING = 0.18  # of the budget, since changes are coded more finely than the estimate assumes


@dataclass(frozen=True)
class Basis:
    """What the receiver holds. It is a `Predictor`."""

    references: tuple[Reference, ...] = ()  # the newest first
    credit: int = 0  # the bytes that it has had of this picture, which come off a predicted stream's budget

    def __call__(self, prediction: Prediction, plain: Layout) -> Predicted:
        shape = (plain.width, plain.height), plain.mode
        by_name = {each.name: each for each in self.references if each.sketch[:2] == shape}
        images = [image for name in prediction.names if name in by_name and (image := by_name[name].channels())]
        if len(images) < len(prediction.names):
            raise MissingReference
        recipe = Recipe.parse(prediction.recipe, plain, len(images))
        if checksum(planes := predict(images, plain, recipe)) != prediction.checksum:
            raise MissingReference("its prediction comes out otherwise here than at the sender")
        return Predicted(recipe, planes)


class Continued(NamedTuple):
    coded: CodedStream
    prediction: Prediction | None = None
    reference: Reference | None = None  # that the receiver will make of it


def can_be_predicted(picture: Picture, spec: Spec) -> bool:
    size = 0 if spec.lossless or spec.thumbnail else picture.budget(spec)
    return size >= _LEAST_BUDGET and layered.gets_weights(picture, spec.tune, size)


def code_on(basis: Basis, picture: Picture, spec: Spec, origin: bytes, earlier_sizes: Sequence[int] = ()) -> Continued:
    """Self-contained, unless a prediction saves enough."""
    is_fit = can_be_predicted(picture, spec)
    if is_fit and not earlier_sizes and (found := _predicted(basis, picture, picture.budget(spec), origin)):
        coded, prediction, predicted = found
        return Continued(coded, prediction, _reference(coded.stream, origin, lambda *_: predicted))
    coded = code_in_order(picture, spec, earlier_sizes)
    return Continued(coded, None, _reference(coded.stream, origin, unpredicted) if is_fit else None)


def _reference(stream: bytes, origin: bytes, predictor: Predictor) -> Reference:
    (whole := PartialStream(1, len(stream))).add(0, stream)
    rendered = layered.decode(whole, b"", unrestored, any_picture, predictor)
    return Reference.of(rendered.image, origin, rendered.coded_bytes)


def _predicted(
    basis: Basis, picture: Picture, size: int, origin: bytes
) -> tuple[CodedStream, Prediction, Predicted] | None:
    image, chosen = picture.image, _chosen(Sketch.of(picture.image), basis.references, origin)
    images = {each: held for each in chosen if (held := each.channels())}
    own = [each.coded_bytes for each in images if each.origin == origin and each.coded_bytes + _LEAST_BUDGET <= size]
    names, credit = tuple(each.name for each in images), max([basis.credit, *own])
    if not images or (budget := size - credit) < _LEAST_BUDGET:
        return None
    plain = Layout(*image.size, image.mode, natural_levels(*image.size))
    channels = channels_of(image)
    mask = Masking.of(plane_of(channels, 0), cells_for(budget))
    predicted, saved = plan(channels, [images.pop(each) for each in list(images)], plain, mask.cells, budget)
    prediction = Prediction(names, credit, checksum(predicted.planes), predicted.recipe.to_bytes(plain))
    cost = len(prediction.to_bytes())
    is_worth_it = own or saved >= cost + credit + _LEAST_SAVING * budget  # an upgrade would otherwise start anew
    if not is_worth_it or cost > min(budget / 4, MOST_RECIPE_BYTES):
        return None
    residuals = (predicted.taken_from(plane_of(channels, at), at) for at in range(plain.components))
    apart = [analyse(each, plain.levels, WAVELET) for each in residuals]
    del channels
    prepared = carried(weigh_bands(apart, mask, predicted.emphasis), plain, budget)
    head = Head(picture.descriptor, plain, MAX_LAYERS, weights=prepared.weights, prediction=prediction)
    ends = layered.fine_layer_ends(plain, [budget - cost - prepared.overhead], True)
    ends = [end for end in ends if end >= min(max(_FIRST_LAYER_BYTES, cost), ends[-1])]
    body = prepared.with_map(compress(prepared.image, head.layout, ends))
    return CodedStream(head.to_bytes() + body, [], len(body) + prediction.worth, True), prediction, predicted


def _chosen(sketch: Sketch, held: Sequence[Reference], origin: bytes) -> list[Reference]:
    """A copy of this very picture; the newest of its scene, which has gathered most detail; and the most alike."""
    alike = sorted((each for each in held if each.sketch.is_like(sketch)), key=lambda each: each.origin != origin)
    others = sorted(alike[1:], key=lambda each: -each.sketch.likeness(sketch))
    is_large = sketch.size[0] * sketch.size[1] > _LARGE_PIXELS
    return [*alike[:1], *others][: _CHOSEN_IF_LARGE if is_large else MOST_CHOSEN]

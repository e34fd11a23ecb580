"""Predicting a picture from earlier ones."""

import json
import random
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from PIL import Image
from samples import photo
from scenes import SIZE, Chain, draw_clock, scene, shown, unrelated

from stillwire import FormatError, NothingToShowError
from stillwire.common.binary import Cursor
from stillwire.common.j2k.layout import Layout
from stillwire.common.pictures.planes import channels_of, psnr
from stillwire.common.references.prediction import predict
from stillwire.common.references.recipe import Recipe
from stillwire.common.references.reference import MissingReference, Reference
from stillwire.common.references.shift import ShiftFinder, shifted
from stillwire.common.references.store import MOST_HELD, ReferenceStore
from stillwire.common.schemes import layered
from stillwire.common.schemes.layered_stream import Head
from stillwire.common.schemes.predicted import Basis
from stillwire.common.spec import Spec
from stillwire.common.wire.held import Held
from stillwire.common.wire.messages import Query, Want, parse_message
from stillwire.common.wire.offer import Receipt

GOLDEN = Path(__file__).parents[2] / "golden"


def alone(image, size=3000):
    return Chain(size).code(image).coded.stream


def begun(count=3, size=3000):
    chain = Chain(size)
    for number in range(count):
        chain.send(scene(number))
    return chain


def test_a_fixed_scene_looks_better_than_alone_at_twice_the_bytes():
    chain, image = begun(4), scene(4)
    sent = chain.code(image)
    assert len(sent.prediction.names) == 3 and len(sent.coded.stream) <= len(alone(image)) * 1.02
    assert psnr(image, chain.send(image).image) > psnr(image, shown(alone(image, 6000)).image)


@settings(max_examples=15)
@given(st.integers(64, 300), st.integers(64, 300), st.sampled_from(["L", "RGB"]), st.floats(0.3, 1.5))
def test_both_ends_get_the_same_at_any_size(width, height, mode, bpp):
    chain = Chain(max(800, round(bpp * width * height / 8)))
    first, *_, last = (chain.send(scene(number, (width, height), mode)) for number in range(3))
    assert last.references and not first.references
    assert psnr(scene(2, (width, height), mode), last.image) > psnr(scene(0, (width, height), mode), first.image) - 0.5


@pytest.mark.parametrize(
    "image", [unrelated(1), scene(3, (300, 240)), scene(3, mode="L"), scene(3, turn=Image.Transpose.ROTATE_180)]
)
def test_another_scene_size_mode_or_direction_is_coded_as_without_references(image):
    assert begun(1).code(image).coded.stream == alone(image)


@given(st.integers(-100, 100), st.integers(-100, 100))
@settings(max_examples=20)
def test_a_shift_is_found_to_a_quarter_of_a_pixel(down, across):
    still = photo((400, 300), "L")
    moved = Image.fromarray(shifted(np.asarray(still, np.float32), np.array([down, across])).round().clip(0, 255))
    assert np.abs(ShiftFinder(np.asarray(moved.convert("L"))).find(np.asarray(still)) - (down, across)).max() <= 2


def test_a_swaying_mast_costs_little():
    chain, still = begun(), scene(3)
    swayed = still.transform(SIZE, Image.Transform.AFFINE, (1, 0, 2.4, 0, 1, -1.3), Image.Resampling.BICUBIC)
    assert psnr(swayed, chain.send(swayed).image) > psnr(swayed, shown(alone(swayed, 4500)).image)


@pytest.mark.parametrize("kind", ["comes", "leaves", "clock"])
@pytest.mark.parametrize("width", [12, 30, 80, 200])
def test_no_cut_shows_a_ghost(kind, width):
    rng, size, chain = random.Random(f"{kind}{width}"), (480, 360), Chain(5000)
    images, height = [scene(number, size) for number in range(3)], max(12, width * 2 // 3)
    corner = rng.randrange(60, size[0] - width), rng.randrange(30, size[1] - height)
    box = (*corner, corner[0] + width, corner[1] + height)
    for number, image in enumerate(images):
        if kind == "clock":
            box = draw_clock(image, corner, 7 + number, max(10, width // 3))
        elif (number == 2) == (kind == "comes"):
            image.paste(Image.merge("RGB", unrelated(width, (width, height)).split()[::-1]), corner)
    for image in images[:2]:
        chain.send(image)
    sent, plain, truth = chain.code(images[2]), alone(images[2], 5000), images[2].crop(box)
    assert sent.prediction
    for end in (1000, 1400, 2000, 2800, 4000, None):
        ours, theirs = (shown(each, chain.basis, end).image.crop(box) for each in (sent.coded.stream, plain))
        assert psnr(truth, ours) > psnr(truth, theirs) - 1, end


def test_nothing_of_the_old_scene_is_shown_before_the_first_changes():
    chain = begun()
    stream = chain.code(scene(3)).coded.stream
    Head.read(cursor := Cursor(stream))
    with pytest.raises(NothingToShowError):
        shown(stream, chain.basis, cursor.position + 300)
    assert shown(stream, chain.basis, 1000).references == 3


def test_quality_does_not_drift():
    chain = Chain(900)
    scores = [psnr(image := scene(number, (128, 96)), chain.send(image).image) for number in range(60)]
    assert np.mean(scores[-19:]) > np.mean(scores[20:39]) - 0.2 > scores[0]


def test_an_upgrade_pays_the_difference():
    chain, image = begun(), scene(3)
    before = chain.send(image, origin=b"same")
    chain.spec = replace(chain.spec, size=7000)
    sent = chain.code(image, origin=b"same")
    after = shown(sent.coded.stream, chain.basis)
    assert len(sent.coded.stream) < 4200 and 6700 < after.coded_bytes <= 7000
    assert psnr(image, after.image) > max(psnr(image, before.image) + 1, psnr(image, shown(alone(image, 7000)).image))


def test_a_missing_or_different_reference_is_never_used():
    chain = begun(1)
    stream, (held,) = chain.code(scene(1)).coded.stream, chain.basis.references
    other = replace(held, source=bytes([held.source[0] ^ 4]) + held.source[1:])
    for basis in (Basis(), Basis((other,))):
        with pytest.raises(MissingReference):
            shown(stream, basis)


def test_a_decoder_that_rounds_otherwise_derives_the_same_reference(monkeypatch):
    """Another processor's OpenJPEG differs by one in some samples."""
    chain, decompress = begun(1), layered.decompress
    sent = chain.code(scene(1))

    def noisy(*arguments):
        samples = np.asarray(decompress(*arguments))
        return Image.fromarray(
            (samples + np.random.default_rng(0).choice([-1, 0, 0, 0, 1], samples.shape)).astype("u2")
        )

    monkeypatch.setattr(layered, "decompress", noisy)
    assert reference(shown(sent.coded.stream, chain.basis).image).digest == sent.reference.digest


@given(st.binary(max_size=300), st.integers(1, 4))
@settings(max_examples=30)
def test_any_bytes_are_some_recipe(data, count):
    plain = Layout(97, 70, "RGB", 3)
    planes = predict([channels_of(photo((97, 70)))] * count, plain, recipe := Recipe.parse(data, plain, count))
    assert [plane.shape for plane in planes] == [(70, 97)] * 3
    assert Recipe.parse(recipe.to_bytes(plain), plain, count).to_bytes(plain) == recipe.to_bytes(plain)


def reference(image):
    return Reference.of(image, b"origin", 1000)


def test_last_night_outlasts_the_day(tmp_path):
    store, night = ReferenceStore(tmp_path / "store"), reference(unrelated(2))
    store.keep(night, "a.jpg")
    for number in range(40):
        store.keep(newest := reference(scene(number)), "a.jpg")
    names = [each.name for each in ReferenceStore(tmp_path / "store").held()]
    assert len(names) == len(list((tmp_path / "store").iterdir())) == 8
    assert names[0] == newest.name and night.name in names


def test_many_folders_share_a_bounded_store(tmp_path):
    store = ReferenceStore(tmp_path / "store")
    for number in range(60):
        store.keep(reference(unrelated(number, (64, 64))), f"{number % 6}/a.jpg")
    assert len(store.held()) == MOST_HELD and len({each.folder for each in store.held()}) == 6
    small = ReferenceStore(None, most_bytes=40_000)
    for number in range(9):
        small.keep(reference(unrelated(number, (64, 64))), "a.jpg")
    assert len(small.held()) == 3


@pytest.mark.parametrize("damage", [lambda data: data[:-1], lambda data: data[:-9] + b"x" * 9, lambda data: b""])
def test_a_damaged_file_is_no_reference(tmp_path, damage):
    (store := ReferenceStore(tmp_path / "store")).keep(reference(scene(0)), "a.jpg")
    (path,) = (tmp_path / "store").iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert not any(each.pixels() for each in store.held()) and not store.held()


def test_a_store_that_cannot_be_written_goes_on_in_memory(tmp_path):
    (tmp_path / "file").touch()
    (store := ReferenceStore(tmp_path / "file/store")).keep(reference(scene(0)), "a.jpg")
    assert (np.dstack(store.held()[0].channels()) == scene(0)).all()


def test_the_golden_chain_gives_the_very_same_references():
    samples = {
        name: bytes.fromhex(text) for name, text in json.loads((GOLDEN / "references-v1.json").read_text()).items()
    }
    held = [Reference.at(GOLDEN / "reference-v1.ref")]
    assert (np.dstack(held[0].channels()) == shown(samples["stream 0"]).image).all()
    for number in (1, 2):
        held.append(reference(shown(samples[f"stream {number}"], Basis(tuple(held))).image))
        assert held[-1].digest == samples[f"digest {number}"]
    names = b"abcd", b"efgh"
    assert Query.parse(samples["query"]) == Query(Want.NEWEST, "", Spec(tune="looks"), Held(names, 0, b"token!"))
    assert parse_message(samples["offer"]).note.held == Held(names, 1000)
    assert Receipt.parse(parse_message(samples["receipt"]).text).held == Held(names)
    Head.read(cursor := Cursor(later := bytearray(samples["stream 1"])))
    later[cursor.position - len(Head.read(Cursor(later)).prediction.to_bytes())] = 2
    with pytest.raises(FormatError, match="prediction of version 2"):
        shown(bytes(later))

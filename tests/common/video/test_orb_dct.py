"""The thesis's video coder."""

import numpy as np
import pytest
from samples import moving

from stillwire.common.pictures.planes import psnr
from stillwire.common.spec import Spec, parse_scheme
from stillwire.common.video.orb_dct import quantiser, transform
from stillwire.common.video.orb_dct.decoder import OrbDctDecoder
from stillwire.common.video.orb_dct.descriptions import DescriptionChooser, planned_descriptions
from stillwire.common.video.orb_dct.encoder import REFRESH_FRAMES, OrbDctEncoder
from stillwire.common.video.orb_dct.geometry import Geometry
from stillwire.common.video.orb_dct.syntax import read_header

FRAMES = moving(12)


def spec_of(options=""):
    return Spec.from_keywords(**parse_scheme(f"orb-dct:{options}" if options else "orb-dct"))


def coded(options="", descriptions=2, frames=FRAMES, budget=1500):
    encoder = OrbDctEncoder(spec_of(options), 500, stream=1)
    return [encoder.encode(frame, budget, descriptions, 0) for frame in frames]


def qualities(shots, keep=lambda header: True, frames=FRAMES, **options):
    decoder = OrbDctDecoder(**options)
    images = (decoder.decode(packet for packet in shot if keep(read_header(packet)[0])) for shot in shots)
    return np.array([psnr(frame, image) for frame, image in zip(frames, images, strict=True)])


@pytest.mark.parametrize("descriptions", [1, 2, 4])
def test_it_keeps_to_its_budget_and_each_packet_decodes_alone(descriptions):
    shots = coded(descriptions=descriptions)
    assert max(len(packet) for shot in shots for packet in shot) <= 500
    assert np.mean([sum(map(len, shot)) for shot in shots[4:]]) == pytest.approx(1500, rel=0.25)
    assert qualities(shots).min() > 24
    assert all(OrbDctDecoder().decode([packet]).size == (176, 144) for packet in shots[0] + shots[5])


@pytest.mark.parametrize("size", [(1, 1), (33, 17), (20, 90)])
def test_any_size_and_a_changing_number_of_descriptions(size):
    encoder, decoder = OrbDctEncoder(spec_of("factor=2"), 1000), OrbDctDecoder()
    for frame, descriptions in zip(moving(4, size), (2, 4, 1, 2), strict=True):
        assert psnr(frame, decoder.decode(encoder.encode(frame, 0, descriptions, 0))) > 22


@pytest.mark.parametrize("alone", [0.25, 1])
def test_no_other_samples_leave_less_error_to_expect(alone):
    rng, geometry = np.random.default_rng(0), Geometry(32, 32, 2)
    plane = rng.integers(90, 160, (32, 32), np.uint8)
    best = transform.description_of(plane, geometry, 1, alone)

    def error(samples):
        averaged, interleaved = samples @ transform.averaging(32, 1).T - plane, samples - plane[:, 1::2]
        return alone * np.square(averaged).sum() + (1 - alone) * np.square(interleaved).sum()

    assert all(error(best) < error(best + rng.normal(0, 0.3, best.shape)) for _ in range(20))


@pytest.mark.parametrize(("loss", "same_as"), [(0, "plain"), (0.9, "orb")])
def test_the_default_transform_follows_the_loss(loss, same_as):
    usual, fixed = (OrbDctEncoder(spec_of(options), 500, stream=1) for options in ("", f"transform={same_as}"))
    assert usual.encode(FRAMES[0], 1500, 2, 0, loss) == fixed.encode(FRAMES[0], 1500, 2, 0)


def test_the_loss_is_learnt_from_reports_and_forgotten():
    chooser = DescriptionChooser(spec_of(""))
    for second in range(200):
        chooser.on_report(10, 3, second)
    assert chooser.loss == pytest.approx(0.1, abs=0.01)
    for second in range(200, 400):
        chooser.on_report(10, 0, second)
    assert transform.share_alone(chooser.loss) == 0


@pytest.mark.parametrize("descriptions", [2, 4])
def test_orb_beats_the_plain_transform_when_one_description_arrives(descriptions):
    orb, plain = (
        qualities(coded(f"transform={name},factor=3", descriptions), lambda header: not header.description).mean()
        for name in ("orb", "plain")
    )
    assert orb > plain + 0.3


def test_feeding_back_what_was_rebuilt_stops_a_loss_from_spreading():
    def keep(header):
        return header.number or header.description

    shots = coded()
    assert qualities(shots, keep)[-1] > qualities(shots, keep, feedback=False)[-1] + 5


def test_the_network_gains():
    shots = coded()
    assert qualities(shots).mean() > qualities(shots, restore=False).mean() + 0.1


def test_a_constant_slope_leaves_less_error_than_one_factor_in_the_same_bits():
    coefficients = np.random.default_rng(0).laplace(0, np.linspace(1, 30, 50)[:, None, None, None], (50, 6, 8, 8))
    rated = quantiser.curves(coefficients, np.zeros(50, bool), quantiser.matrix(False), np.ones((8, 8)))
    allowed, everyone = np.ones(rated.bits.shape, bool), range(50)
    for budget in (10_000, 30_000, 60_000):
        slope = quantiser.at_one_slope(rated, budget, allowed), everyone
        uniform = quantiser.at_one_factor(rated, spent := rated.bits[slope].sum(), allowed), everyone
        assert 0.9 * budget < spent <= budget and rated.distortion[slope].sum() < rated.distortion[uniform].sum()


def test_the_decoder_follows_a_scaled_matrix():
    scaled, flat = coded("matrix=scaled,factor=4"), coded("factor=4")
    assert scaled != flat and qualities(scaled).mean() == pytest.approx(qualities(flat).mean(), abs=0.3)


def test_a_latecomer_heals():
    frames = moving(1, (96, 64)) * (REFRESH_FRAMES + 2)
    shots = coded("factor=4", frames=frames)
    late = qualities(shots[2:], frames=frames[2:])
    assert late[0] < 20 and late[-1] > qualities(shots, frames=frames)[-1] - 1


def test_only_runs_of_losses_call_for_four_descriptions():
    chooser, chosen = DescriptionChooser(spec_of()), []
    for second, report in enumerate([(4, 1)] * 8 + [(7, 3)] * 8 + [(10, 0)] * 8):
        chooser.on_report(*report, second)
        chosen.append(chooser.descriptions)
    assert chosen[7::8] == [2, 4, 2]
    assert [planned_descriptions(Spec("orb-dct", loss=loss, burst=3)) for loss in (0.05, 0.3)] == [2, 4]

import pytest
from coding_range import check
from PIL import Image
from samples import photo

import stillwire

ONCE_CRASHED = [1574, 2720, 2844]


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_any_coding_decodes_or_is_refused(first):
    assert [check(seed) for seed in range(first, first + 20)].count("decoded") > 10


@pytest.mark.parametrize("seed", ONCE_CRASHED)
def test_a_plan_with_no_level_is_no_crash(seed):
    assert check(seed) == "decoded"


def test_a_level_narrower_than_the_headers_that_it_holds_is_no_crash():
    for side in range(60, 330, 30):
        image = Image.blend(photo((side * 4 // 3, side), "L"), Image.effect_noise((side * 4 // 3, side), 0), 0.1)
        for size, packet_size in ((2000, 239), (None, 1200)):
            packets = stillwire.encode(image, None, packet_size, size=size)
            assert stillwire.decode(packets, restore=False).size == image.size

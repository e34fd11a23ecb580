from types import SimpleNamespace

import pytest
from coding_range import check

from stillwire.common.schemes.layered import _layer_ends

ONCE_CRASHED = [1574, 2720, 2844]


@pytest.mark.parametrize("first", range(0, 60, 20))
def test_any_coding_decodes_or_is_refused(first):
    assert [check(seed) for seed in range(first, first + 20)].count("decoded") > 10


@pytest.mark.parametrize("seed", ONCE_CRASHED)
def test_a_plan_with_no_level_is_no_crash(seed):
    assert check(seed) == "decoded"


@pytest.mark.parametrize("narrow", [1, 20, 60])
def test_a_level_narrower_than_the_headers_that_it_holds_gets_no_layer(narrow):
    layout = SimpleNamespace(precincts=range(18), block_count=100, raw_bytes=230_400)
    levels = [SimpleNamespace(capacity=capacity) for capacity in (4000, narrow, 6000)]
    ends = _layer_ends(levels, 0, layout)
    assert ends == sorted(set(ends)) and ends[-1] == 9998 + narrow
    assert len([end for end in ends if end <= 4000 + narrow]) == 1

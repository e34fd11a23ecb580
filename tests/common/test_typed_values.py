import pytest

from stillwire import UsageError
from stillwire.common import units
from stillwire.common.links.address import parse_endpoint, parse_target
from stillwire.common.spec import Spec, parse_scheme


@pytest.mark.parametrize(
    ("read", "texts", "value"),
    [
        (units.fraction, ["20%", "0.2", " 20 % ", ".2", 0.2], 0.2),
        (units.byte_count, ["50k", "50kB", "50 KB", "50kb", "50000", 50_000], 50_000),
        (units.byte_count, ["1.5 MB", "1.5M", "1.5\u00a0MB"], 1_500_000),
        (units.byte_count, ["48KiB"], 49_152),
        (units.seconds, ["300ms", "0.3", "0.3s", "300 ms"], 0.3),
        (units.seconds, ["2min", "120s"], 120),
        (units.bit_rate, ["100kbit", "100 kbit/s", "100kbps", "100k", "12.5kB/s", "0.1Mbit"], 100_000),
    ],
)
def test_spellings_of_one_value(read, texts, value):
    assert [read(text) for text in texts] == pytest.approx([value] * len(texts))


@pytest.mark.parametrize(
    ("read", "text", "cause"),
    [
        (units.fraction, "20", "write 20% or 0.2"),
        (units.fraction, "0,2", "ambiguous"),
        (units.fraction, "120%", "more than 100%"),
        (units.byte_count, "1,500", "ambiguous"),
        (units.byte_count, "5Mb", "can mean bits"),
        (units.byte_count, "-5k", "negative"),
        (units.seconds, "5m", "5min or 5ms"),
        (units.seconds, float("nan"), "finite"),
        (units.bit_rate, "100kB", "100kB/s for bytes"),
        (units.whole, "2.5", "whole"),
        (parse_scheme, "orb:cls=1", "no option 'cls'"),
        (parse_scheme, "orb:deadline=1", "no option 'deadline'"),
        (parse_endpoint, "::1:7420", "brackets"),
        (parse_endpoint, "host:99999", "not a port"),
        (parse_endpoint, "7420", "names no host"),
        (parse_target, "http://host/a.png", r"not HOST\[:PORT\]/NAME"),
    ],
)
def test_unclear_values_name_the_cause(read, text, cause):
    with pytest.raises(UsageError, match=cause):
        read(text)


def test_targets():
    assert parse_target("[::1]:7421/a b/c%20#d:e.PNG") == (("::1", 7421), "a b/c%20#d:e.PNG")
    assert parse_target("::1/a") == (("::1", 7420), "a")
    assert parse_target("camera.local") == (("camera.local", 7420), "")


@pytest.mark.parametrize(
    ("keywords", "cause"),
    [
        ({"packet_size": 127}, "128 to 8972"),
        ({"packet_size": 8973}, "128 to 8972"),
        ({"packets": 0}, "too small"),
        ({"size": 10}, "too small"),
        ({"bpp": 1, "lossless": True}, "only one"),
        ({"scheme": "nope"}, "choose from layered"),
        ({"scheme": "orb", "descriptions": 3}, "one of 2, 4"),
        ({"scheme": "orb", "lossless": True}, "only the layered"),
        ({"colour": "red"}, "no option 'colour'"),
    ],
)
def test_options_that_make_no_sense(keywords, cause):
    with pytest.raises(UsageError, match=cause):
        Spec.from_keywords(**keywords)

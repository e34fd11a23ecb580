"""get of folders, patterns and regions."""

import json
import os
from pathlib import Path

import pytest
from PIL import ExifTags, Image
from samples import photo, same

import stillwire
from stillwire.common.pictures.planes import psnr
from stillwire.common.protection.channel import Channel
from stillwire.common.wire.messages import Flag, Request, parse_message
from stillwire.receiver.storage.marks import read_mark
from stillwire.simulation.relay import Relay

NAMES = ["a/1.jpg", "a/1.png", "a/deep/2.png", "b/[3].png", "photo.png"]


@pytest.fixture(autouse=True)
def tree(folder):
    for number, name in enumerate(NAMES[:-1]):
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        photo((120 + number, 90)).save(folder / name)


def saved(folder):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*.png"))


def fetched(out):
    return sorted(json.loads(line)["name"] for line in out.splitlines())


@pytest.mark.parametrize("flags", [(), ("--mode=tcp",), ("--mode=hybrid",), ("--scheme=orb",)])
def test_a_second_run_fetches_only_what_is_new_or_changed(cli, served, folder, flags):
    Path("out").mkdir()
    Path("out/photo.png").write_text("mine")
    command = ("get", f"{served}/", "-o", "out", "--json", *flags)
    status, out, _ = cli(*command)
    assert (status, fetched(out), len(first := saved("out"))) == (0, NAMES, 6)
    assert cli(*command) == (0, "", "stillwire: 5 of 5 pictures were up to date\n")
    photo((50, 50)).save(folder / "photo.png")
    photo((9, 9)).save(folder / "new.png")
    os.remove("out/a/deep/2.png")
    out = cli(*command)[1]
    assert fetched(out) == ["a/deep/2.png", "new.png", "photo.png"] and {*first, "new.png"} < set(saved("out"))
    assert sorted(Image.open(path).size for path in Path("out").glob("photo-*")) == [(50, 50), (256, 192)]
    assert (len(saved("out")), Path("out/photo.png").read_text()) == (8, "mine")


@pytest.mark.parametrize(
    ("pattern", "names"),
    [
        ("a/*.png", ["1.png"]),
        ("*/*.png", ["a/1.png", "b/[3].png"]),
        ("a/**/?.png", ["1.png", "deep/2.png"]),
        ("b/[3].png", ["[3].png"]),
        ("a/deep/", ["2.png"]),
    ],
)
def test_patterns(cli, served, pattern, names):
    assert (cli("get", f"{served}/{pattern}", "-o", "out")[0], saved("out")) == (0, names)


def test_one_bad_file_does_not_stop_the_rest(cli, served, folder):
    (folder / "a/0.png").write_bytes((folder / "photo.png").read_bytes()[:500])
    os.utime(folder / "a/0.png", (0, 0))
    status, _, err = cli("get", f"{served}/", "-o", "out")
    assert (status, len(saved("out")), err.count("\n")) == (1, 5, 1) and "a/0.png" in err
    assert "no picture matches" in cli("get", f"{served}/*.gif")[2]
    assert "give a folder" in cli("get", f"{served}/", "-o", "one.png")[2]


async def test_previews_come_first_and_a_cut_mirror_continues(sender, spawn, tmp_path):
    async with Relay(sender.port, Channel(0.1), 0.1, bit_rate=400e3) as relay:
        command, requests = ("get", f"127.0.0.1:{relay.port}/", "-o", tmp_path / "out", "--lossless"), []

        def cut_in_the_detail(datagram, upward):
            if isinstance(message := parse_message(datagram), Request) and message.query[:1] == b"\0":
                requests.append(bool(message.flags & Flag.PREVIEW))
            return requests.count(False) > 6

        relay.drop = cut_in_the_detail
        first = spawn(*command, "--timeout=3")
        assert await first.ended() == 3 and "fell silent" in first.messages
        assert requests == sorted(requests, reverse=True) and len(saved(tmp_path / "out")) == 5
        relay.drop, second = lambda datagram, upward: False, spawn(*command, "--json")
        assert await second.ended() == 0
    assert all(json.loads(line)["bytes_reused"] >= 1000 for line in second.stdout)
    assert all(read_mark(path).grade.complete for path in (tmp_path / "out").rglob("*.png"))
    assert same(Image.open(tmp_path / "out/photo.png"), photo())


async def test_a_region_is_of_the_upright_picture_and_gets_the_whole_budget(sender, folder):
    exif = Image.Exif()
    exif[ExifTags.Base.Orientation] = 6
    photo((512, 384)).transpose(Image.Transpose.ROTATE_90).save(folder / "turned.png", exif=exif)
    target, part = f"127.0.0.1:{sender.port}/turned.png", photo((512, 384)).crop((128, 96, 384, 192))
    for region in ("128,96,256,96", "25%, 25%, 50%, 25%", (128, 96, 256, 96)):
        result = await stillwire.fetch(target, region=region, lossless=True)
        assert same(result.image, part) and not result.lossless
    whole, zoomed = [await stillwire.fetch(target, bpp=0.25, region=region) for region in (None, "25%,25%,50%,25%")]
    assert zoomed.stats.picture_bytes == pytest.approx(whole.stats.picture_bytes, rel=0.05)
    assert psnr(part, zoomed.image) > psnr(part, whole.image.crop((128, 96, 384, 192))) + 5
    assert (await stillwire.fetch(target, region="500,380,99,99")).image.size == (12, 4)
    for region, cause in (
        ("512,0,1,1", "512×384"),
        ("1,2,3", "X,Y,W,H"),
        ("1,1,50,50%", "X,Y,W,H"),
        ("1,1,0,5", "no area"),
    ):
        with pytest.raises(stillwire.UsageError, match=cause):
            await stillwire.fetch(target, region=region)

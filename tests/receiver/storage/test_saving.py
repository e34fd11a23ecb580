"""`--format`, capture times and `--exec`, wherever pictures are saved."""

import json
import os
import shlex
import shutil
import sys
import time
from pathlib import Path

import pytest
from PIL import ExifTags, Image
from samples import photo, same

from stillwire.common.pictures.capture_time import Taken
from stillwire.common.pictures.planes import psnr
from stillwire.receiver.storage import marks
from stillwire.receiver.storage.marks import read_mark

FORMATS = [("jpeg", ".jpg"), ("avif", ".avif"), ("webp", ".webp")]
TAKEN, DATED = 1_780_000_000, 1_700_000_000  # the first is 2026-05-28 20:26:40 UTC
GOLDEN = Path(__file__).parents[2] / "golden"


def shoot(path, text="2026:05:28 22:26:40", zone="+02:00"):
    exif = Image.Exif()
    exif[ExifTags.IFD.Exif] = {36867: text} | ({36881: zone} if zone else {})
    exif[ExifTags.IFD.GPSInfo], exif[271] = {1: "N"}, "maker"
    photo().save(path, exif=exif)
    os.utime(path, (DATED, DATED))
    return path


def tags(path):
    exif = Image.open(path).getexif()
    return dict(exif) | exif.get_ifd(ExifTags.IFD.Exif)


@pytest.fixture
def inbox(spawn, free_port, cli):
    to, running = f"127.0.0.1:{free_port()}", []

    def start(*flags):
        for process in running:
            process.kill()
            process.wait()
        running[:] = [spawn("serve", "--inbox=in", "--listen", to, *flags).wait_for("serving")]
        return running[0]

    def put(*arguments):
        status, out, _ = cli("put", *arguments, "--to", to, "--name=c", "--json")
        assert status == 0
        return json.loads(out.splitlines()[-1])["status"]

    start.put = put
    return start


@pytest.mark.parametrize(("name", "suffix"), FORMATS)
def test_upgrades_duplicates_and_a_lost_index_work_in_each_format(inbox, tmp_path, name, suffix):
    source, saved = shoot(Path("a.jpg")), Path("in/c/a").with_suffix(suffix)
    inbox()
    inbox.put(source, "--size=4kB", "--keep-metadata")
    plain, png_bytes = Image.open("in/c/a.png").copy(), os.path.getsize("in/c/a.png")
    inbox(f"--format={name}")
    assert inbox.put(source, "--size=4kB") == "up to date" and inbox.put(source, "--size=6kB") == "stored"
    assert os.listdir("in/c") == [saved.name] and saved.stat().st_size < png_bytes / 2
    assert psnr(Image.open(source), Image.open(saved)) > psnr(Image.open(source), plain) + 1
    assert tags(saved)[271] == "maker" and saved.stat().st_mtime == TAKEN
    for lost in ("in/.stillwire", tmp_path / "state"):
        shutil.rmtree(lost)
    inbox(f"--format={name}")
    assert inbox.put(source, "--size=5kB") == "up to date"
    saved.write_bytes(saved.read_bytes()[:900])
    assert inbox.put(source, "--size=5kB") == "stored" and os.listdir("in/c") == [saved.name]
    assert inbox.put(source, "--lossless") == "stored" and os.listdir("in/c") == ["a.png"]
    assert same(Image.open("in/c/a.png"), Image.open(source))


@pytest.mark.parametrize(("name", "suffix"), FORMATS)
def test_get_and_a_mirror_save_each_format_with_little_further_loss(cli, served, folder, name, suffix):
    photo(mode="I;16").save(folder / "deep.png")
    cli("get", f"{served}/photo.png", "--size=5kB", "-o", "plain.png")
    assert cli("get", f"{served}/photo.png", "--size=5kB", f"--format={name}")[1] == f"photo{suffix}\n"
    assert psnr(Image.open("plain.png"), Image.open(f"photo{suffix}")) > 38
    for said in ("", "2 of 2 pictures were up to date"):
        assert said in cli("get", f"{served}/", "-o", "out", f"--format={name}")[2]
    assert sorted(os.listdir("out")) == ["deep.png", f"photo{suffix}"]
    assert cli("get", f"{served}/photo.png", "-o", "a.bmp", f"--format={name}")[0] == 2


@pytest.mark.parametrize("suffix", [".png", ".jpg", ".avif", ".webp"])
def test_golden_marks(suffix):
    mark = read_mark(path := GOLDEN / f"mark-v3{suffix}")
    assert (mark.picture, mark.grade.pixels, mark.grade.coded_bytes, mark.traits) == ("ab" * 12, 24 * 16, 500, 8)
    assert marks.is_sealed(path, mark) and Image.open(path).convert("RGB").size == (24, 16)


@pytest.mark.parametrize("how", ["put", "get", "mirror", "listen"])
def test_a_saved_file_has_its_capture_time_and_no_location(how, inbox, served, folder, cli, spawn, free_port):
    shoot(folder / "a.jpg")
    os.utime(folder / "photo.png", (DATED, DATED))
    if how == "put":
        inbox()
        inbox.put(folder)
    elif how == "listen":
        listening = spawn("listen", at := f"127.0.0.1:{free_port()}", "-o", "in/c", "--count=2").wait_for("listening")
        cli("send", folder, "--to", at, "--rate=2Mbit")
        assert listening.wait(60) == 0
    else:
        cli(
            "get",
            *(f"{served}/{name}" for name in ([""] if how == "mirror" else ["a.jpg", "photo.png"])),
            "-o",
            "in/c/",
        )
    assert [os.path.getmtime(f"in/c/{name}.png") for name in ("a", "photo")] == [TAKEN, DATED]
    found = tags("in/c/a.png")
    assert (found[36867], found[36881]) == ("2026:05:28 22:26:40", "+02:00") and set(found) == {34665, 36867, 36881}
    assert Taken.in_exif(Image.open("in/c/photo.png").getexif()).seconds == DATED


@pytest.mark.parametrize(
    "text", ["0000:00:00 00:00:00", "    :  :     :  :  ", "1970:01:01 00:00:09", "9999:01:01 0:0:0", ""]
)
def test_a_clock_that_was_never_set_gives_no_time(tmp_path, text):
    assert Taken.in_exif(Image.open(shoot(tmp_path / "a.jpg", text)).getexif()) is None


def test_a_time_with_no_zone_is_in_the_cameras(tmp_path):
    taken = Taken.in_exif(Image.open(shoot(tmp_path / "a.jpg", zone=None)).getexif())
    assert time.localtime(taken.seconds)[:6] == (2026, 5, 28, 22, 26, 40)


def hook(code):
    return f"--exec={shlex.quote(sys.executable)} -c {shlex.quote('import os, sys, time; ' + code)}"


def test_a_slow_or_failing_hook_delays_no_transfer_and_meets_no_shell(inbox, folder):
    photo().rotate(9).save(folder / "$(touch x); a.png")
    note = "print(sys.argv[1], file=open('log', 'a'), flush=True)"
    serving = inbox(hook(f"{note}\nwhile not os.path.exists('go'): time.sleep(0.02)\nsys.exit(7)"))
    assert inbox.put(folder) == "stored" and len(os.listdir("in/c")) == 2
    Path("go").touch()
    serving.wait_for("exit status 7", 2)
    assert sorted(Path("log").read_text().splitlines()) == sorted(map(str, Path("in/c").resolve().iterdir()))
    assert not Path("x").exists()


@pytest.mark.parametrize("name", ["photo.png", ""])
def test_get_waits_for_its_hook_and_keeps_its_output_apart(served, spawn, cli, name):
    getting = spawn(
        "get", f"{served}/{name}", "-o", "out/", "--json", hook("time.sleep(0.3); print('ran', sys.argv[1])")
    )
    assert json.load(getting.stdout)["complete"] and getting.wait() == 0
    assert getting.messages.count(f"ran {Path('out/photo.png').resolve()}") == 1
    assert "no program 'no-such-program'" in cli("get", f"{served}/{name}", "--exec=no-such-program x")[2]

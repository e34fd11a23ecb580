"""Pipes, names, keys and tables, as people really have them."""

import csv
import io
import os
import re
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest
from PIL import Image
from samples import photo, same

import stillwire
from stillwire.common.wire.key_file import parse_key
from stillwire.echo_probe.tables import csv_row

STILLWIRE = [sys.executable, "-m", "stillwire"]
DIGITS = bytes(range(32)).hex()
KEY = f"stillwire-key-1:{DIGITS}"


def piped(data, *arguments):
    return subprocess.run([*STILLWIRE, *map(str, arguments)], input=data, capture_output=True, check=True).stdout


def test_pictures_go_through_pipes(folder, spawn, free_port, tmp_path):
    address, picture = f"127.0.0.1:{free_port()}", (folder / "photo.png").read_bytes()
    assert same(
        Image.open(io.BytesIO(piped(piped(picture, "encode", "-", "--lossless"), "decode", "-o", "-"))), photo()
    )
    spawn("serve", tmp_path / "in", "--inbox", tmp_path / "in", "--listen", address).wait_for("serving")
    assert piped(picture, "put", "-", "--to", address, "--name=a", "--lossless") == b"picture.png: stored\n"
    assert same(Image.open(io.BytesIO(piped(b"", "get", f"{address}/a/picture.png", "--lossless", "-o", "-"))), photo())


def test_quiet_hides_notes_but_not_errors(cli, served):
    assert cli("get", f"{served}/photo.png", "--max-side=9", "-o", "a.png")[2]
    assert cli("get", f"{served}/photo.png", "--max-side=9", "-o", "a.png", "-q") == (0, "a.png\n", "")
    assert "no such picture" in cli("get", f"{served}/none.png", "-q")[2]


def test_one_file_is_served_and_nothing_beside_it(cli, folder, spawn, free_port):
    address = f"127.0.0.1:{free_port()}"
    photo((9, 9)).save(folder / "private.png")
    spawn("serve", folder / "photo.png", "--listen", address).wait_for("serving")
    size = (folder / "photo.png").stat().st_size
    assert re.fullmatch(rf"{size}  \d{{4}}-\d\d-\d\d \d\d:\d\d:\d\d  photo.png\n", cli("ls", "-l", address)[1])
    assert [cli("get", f"{address}/{name}")[0] for name in ("photo.png", "private.png", "")] == [0, 1, 0]


def test_what_ls_prints_can_be_fetched_and_keeps_its_name(cli, served, folder):
    kept = [
        "Screenshot 9.41.00\u202fAM.png",
        "می\u200cخواهم.png",
        "写真\u3000一.png",
        "👩\u200d🔬\U0001fae9.png",
        "a\xa0b.png",
    ]
    for name in (*kept, "tab\there.png", "gnp.\u202eexe.png", os.fsdecode(b"caf\xe9.png")):
        photo((8, 8)).save(folder / name)
    names = cli("ls", served)[1].split("\n")[:-1]
    assert len(names) == 9 and not set("\t\u202e") & set("".join(names))
    assert cli("get", *(f"{served}/{name}" for name in names), "-o", "out")[0] == 0
    assert set(kept) < set(os.listdir("out"))


def test_no_csv_cell_is_a_formula(cli):
    photo((40, 40)).save("=1+1.png")
    Path("@trace").write_text("0001")
    cli("simulate", "=1+1.png", "--scheme=layered", "--trials=1", "--trace=@trace", "--csv=a.csv")
    (row,) = csv.DictReader(Path("a.csv").read_text().splitlines())
    assert (row["image"], row["channel"], row["trials"]) == ("'=1+1.png", "'@trace", "1")
    assert {"'-2+3", -1.5} < set(csv_row({"host": "-2+3", "loss": -1.5}))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "cp1252"])
@pytest.mark.parametrize(
    "text",
    [
        f'  "{KEY}" ',
        f"“{KEY.upper()}”.",
        f"KEY='{KEY}';",
        f"stillwire-key-1: {DIGITS[:20]} {DIGITS[20:]}",
        f"> stillwire-\r\n> key-1:{DIGITS[:61]}\r\n> {DIGITS[61:]}",
        f"{KEY[:40]}\\\n{KEY[40:]}",
        f"# old: stillwire-key-1:{'0' * 64}\n{KEY}  # the roof\n",
        f"For the roof:\n{KEY} face north\n{KEY}",
    ],
)
def test_a_key_is_read_however_it_was_pasted(text, encoding):
    assert parse_key(text.encode(encoding), "key") == bytes(range(32))


@pytest.mark.parametrize(
    ("text", "defect"),
    [
        ("", "it is empty"),
        (DIGITS, "lacks the label"),
        (KEY[:-1], "63 digits"),
        (KEY + "0", "65 digits"),
        (KEY.replace("0a", "Oa"), "digit 21 is 'O'"),
        (f"{KEY}\n{KEY[:-1]}0", "several different keys"),
    ],
)
def test_a_keys_defect_is_named_and_no_new_key_is_advised(text, defect):
    with pytest.raises(stillwire.UsageError, match=defect) as raised:
        parse_key(text.encode(), "key")
    assert "keygen" not in str(raised.value) and DIGITS[:8] not in str(raised.value)


def test_keygen_on_a_full_disk_leaves_nothing(tmp_path):
    command = f"trap '' XFSZ; ulimit -f 0; exec {' '.join(STILLWIRE)} keygen -o key"
    done = subprocess.run(["bash", "-c", command], cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, "cannot write key" in done.stderr, (tmp_path / "key").exists()) == (1, True, False)


def test_ctrl_c_while_the_codecs_load_prints_one_line(folder, spawn):
    serving = spawn("serve", folder, "--listen", "127.0.0.1:0")
    while "numpy" not in Path(f"/proc/{serving.pid}/maps").read_text():
        time.sleep(0.002)
    serving.send_signal(signal.SIGINT)
    assert (serving.wait(60), serving.messages) == (1, "stillwire: interrupted\n")


def test_bash_completes_commands_and_flags(cli):
    Path("script").write_text(cli("completion", "bash")[1])

    def completions(*words):
        line = f"COMP_WORDS=({' '.join(words)}); COMP_CWORD={len(words) - 1}; COMP_LINE='{' '.join(words)}'"
        call = 'COMP_POINT=${#COMP_LINE}; $(complete -p stillwire | grep -o "_shtab[a-z_]*"); echo "${COMPREPLY[@]}"'
        return subprocess.run(
            ["bash", "-c", f". ./script; {line}; {call}"], capture_output=True, text=True
        ).stdout.split()

    assert completions("stillwire", "pu") == ["put"] and completions("stillwire", "get", "--dea") == ["--deadline"]

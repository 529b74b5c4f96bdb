"""Today's code beside that of each release, which is taken from this repository's history."""

import os
import signal
import subprocess
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.e2e.harness import IDNC, payload, sha256

RELEASES = ["c1fb255"]
ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module", params=RELEASES)
def old(request, tmp_path_factory):
    """The keywords that make the harness run the release."""
    home = tmp_path_factory.mktemp("released")
    archive = subprocess.run(["git", "-C", ROOT, "archive", request.param, "idnc_net"], capture_output=True)
    if archive.returncode:
        (pytest.fail if os.environ.get("CI") else pytest.skip)("needs the repository's history")
    subprocess.run(["tar", "-xC", home], input=archive.stdout, check=True)
    for source in home.rglob("*.c"):
        flags = ["-shared", "-fPIC", "-I", sysconfig.get_path("include")]
        subprocess.run(["cc", *flags, source, "-o", source.with_suffix(".so")], check=True)
    env = {"PYTHONPATH": str(home)}
    where = [sys.executable, "-c", "import idnc_net; print(idnc_net.__file__)"]
    assert subprocess.check_output(where, env=env, cwd="/", text=True).startswith(str(home))
    return {"program": IDNC, "env": env}


@pytest.mark.parametrize("is_pipe", [False, True], ids=["file", "pipe"])
@pytest.mark.parametrize("is_keyed", [False, True], ids=["keyless", "keyed"])
@pytest.mark.parametrize("sender_is_old", [False, True], ids=["new sender", "old sender"])
def test_a_mixed_group(site, old, sender_is_old, is_keyed, is_pipe):
    source, options = site.file(1_500_000), ["--name", "data.bin"]
    if is_keyed:
        site.idnc("keygen", ["keygen", "key"], **old).ends(0)
        options += ["--key-file", "key"]
    receivers = {
        "old": site.receive("old", "--loss", 0.1, "--seed", 1, *options, **old),
        "new": site.receive("new", "--loss", 0.1, "--seed", 2, *options),
    }
    sender = site.send(
        "-" if is_pipe else source, "--receivers", 2, *options, **(old if sender_is_old else {})
    )
    if is_pipe:
        sender.write(source.read_bytes())
        sender.stdin.close()
    site.delivers(source, sender, **receivers)
    assert sender.report["coded"] > 0
    assert {process.report["sha256"] for process in (sender, *receivers.values())} == {
        sha256(source.read_bytes())
    }


@pytest.mark.parametrize("sender_is_old", [False, True], ids=["new sender", "old sender"])
def test_its_partial_copy_resumes(site, old, sender_is_old):
    source, first = site.file(3_000_000), site.receive("a", **old)
    slow = site.send(source, "--receivers", 1, "--rate", "200k", **old)
    site.under_way("a", 10_000)
    for process in (first, slow):
        process.popen.kill()
        process.popen.wait()
    held = site.partial("a").stat().st_size
    receiver = site.receive("a")
    site.delivers(source, site.send(source, "--receivers", 1, **(old if sender_is_old else {})), a=receiver)
    assert receiver.report["resumed_bytes"] == held


@pytest.mark.parametrize(("written", "status"), [(49_999, 1), (50_000, 0), (50_001, 1)])
def test_it_fails_too_when_a_pipe_has_another_length_than_declared(site, old, written, status):
    receivers = {"old": site.receive("old", **old), "new": site.receive("new")}
    sender = site.send("-", "--size", "50k", "--receivers", 2)
    sender.write(payload(written))
    sender.stdin.close()
    for process in (sender, *receivers.values()):
        process.ends(status, "correct --size" if status else "")
    assert [site.copy(label, "stdin").exists() for label in receivers] == [not status] * 2
    assert sender.report["length"] == receivers["new"].report["size"] == 50_000


def test_it_joins_a_pipe_that_began_with_jumbo_frames(lan_site, old):
    lan_site.set_mtu(9000)
    first, sender = lan_site.receive("a", output="-"), lan_site.send("-", "--receivers", 1)
    sender.write(start := payload(20_000))
    assert first.read(len(start)) == start
    late = lan_site.receive("late", "--live", output="-", host=2, **old)
    sender.says("receiver joined", times=2)
    rest = b""
    while not late.has_output:
        sender.write(more := payload(10_000, seed=len(rest)))
        rest += more
        assert first.read(len(more)) == more
    sender.stdin.close()
    assert rest.endswith(late.read())
    for process in (sender, first, late):
        process.ends(0)
    assert {r["name"]: r["datagram_bytes"] for r in sender.report["receivers"]} == {"a": 8972, "late": 1472}


@pytest.mark.parametrize("size", [1000, 1001], ids=["same size", "other size"])
def test_it_offers_other_content_under_the_same_name(site, old, size):
    stale, fresh = site.file(1000, "stale", seed=1), site.file(size)
    first = site.send(stale, "--name", fresh.name, "--receivers", 2, **old).says("offering")
    second = site.send(fresh, "--receivers", 1).says("warning: two senders offer")
    receiver = site.receive("a")
    if size != 1000:
        receiver.says("different content")
        first.signal(signal.SIGINT)
    site.delivers(fresh, second, a=receiver)


def test_it_is_turned_away_from_a_tree_with_a_reason(site, old):
    (site.directory / "tree").mkdir()
    site.file(1000, "tree/file")
    olds, new = [site.receive(label, **old).says("listening") for label in "ab"], site.receive("new")
    sender = site.send(site.directory / "tree", "--receivers", 3)
    for process, status in ((olds[0], 1), (olds[1], 1), (sender, 3)):
        process.ends(status, "cannot take a directory")
    new.ends(0)
    assert [os.listdir(site.directory / label) for label in ("a", "b", "new")] == [[], [], ["tree"]]


def test_it_decodes_spares_and_is_turned_away_from_a_latency(site, old):
    receiver = site.receive("a", "--loss", 0.2, "--seed", 1, output="-", **old)
    sender = site.send("-", "--receivers", 1, "--trace", "trace")
    for seed in range(300):
        sender.write(record := payload(1316, seed))
        assert receiver.read(len(record)) == record
    sender.stdin.close()
    sender.ends(0), receiver.ends(0)
    assert '"targets":{}' in (site.directory / "trace").read_text()
    receiver = site.receive("a", output="-", **old)
    site.send("-", "--latency", "1s", "--receivers", 1, "--wait", 60).says("receiver failed")
    receiver.ends(1, "cannot take messages")

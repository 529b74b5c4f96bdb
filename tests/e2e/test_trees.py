"""Directories, reruns and changed files, between real processes."""

import os
import signal
import socket
import subprocess

import pytest

from tests.e2e.harness import need_root, payload, sha256, size_of, until
from tools.treefaults import picture


@pytest.fixture
def tree(site):
    (root := site.directory / "source" / "llama").mkdir(parents=True)
    (root / "empty" / "emptier").mkdir(parents=True)
    (root / "weights").write_bytes(payload(2_000_000))
    for number in range(200):
        (root / f"small {number}").write_bytes(payload(number * 10, number))
    (root / "\udcff\udcfe\n").write_bytes(b"no UTF-8")
    (root / "latest").symlink_to("/nowhere")
    os.utime(root / "small 7", ns=(0, -12345))
    (root / "small 8").chmod(0o400)
    (root.parent / "data.bin").write_bytes(b"beside it")
    return root


def send_both(site, tree, *options):
    return site.send(tree, tree.parent / "data.bin", *options)


def test_a_tree_a_rerun_and_a_change(site, tree):
    def run(*options, status=0):
        receivers = [site.receive(label, "--loss", 0.05, *options) for label in "ab"]
        sender = send_both(site, tree, "--receivers", 2).ends(status)
        assert {receiver.ends(status).report["sha256"] for receiver in receivers} == {
            sender.report["sha256"]
        } or status
        return sender

    assert run().report["files"] == 203
    assert picture(site.directory / "a") == picture(site.directory / "b") == picture(tree.parent)
    assert run().report["packets"] < 20
    with open(tree / "weights", "r+b") as file:
        file.write(b"!")
    (site.directory / "a" / "llama" / "mine").touch()
    assert "weights exists, and differs" in run(status=1).log
    assert run("--overwrite").report["packets"] < 35
    assert picture(site.directory / "b") == picture(tree.parent) and site.copy("a", "llama/mine").exists()


def test_what_is_skipped_is_said_and_setuid_is_dropped(site, tree):
    os.mkfifo(tree / "fifo")
    (tree / "weights").chmod(0o6755)
    with socket.socket(socket.AF_UNIX) as listener:
        listener.bind(f"/proc/self/fd/{(fd := os.open(tree, os.O_RDONLY))}/socket")
        os.close(fd)
    receiver = site.receive("a", output="new")
    sender = site.send(f"{tree}/", "--receivers", 1).ends(0)
    assert "it is a named pipe" in sender.log and "it is a socket" in sender.log
    assert receiver.ends(0).report["path"] == str(site.directory / "new")
    assert site.copy("new", "llama/weights").stat().st_mode & 0o7777 == 0o755
    assert set(os.listdir(tree)) - set(os.listdir(site.copy("new", "llama"))) == {"fifo", "socket"}


@pytest.mark.parametrize("output", ["-", "/dev/null", "existing"])
def test_a_tree_needs_a_directory(site, tree, output):
    (site.directory / "existing").touch()
    receiver, sound = site.receive("a", "--overwrite", output=output), site.receive("b")
    site.send(tree, "--receivers", 2).ends(3, "give a directory as --output")
    receiver.ends(1, "give a directory as --output"), sound.ends(0)


def test_a_killed_receiver_resumes_a_tree(site, tree):
    killed = site.receive("a")
    first = site.send(tree, "--receivers", 1, "--rate", "4M")
    until(lambda: size_of(site.copy("a", ".llama.idnc-tree-v1/llama/weights")) > 500_000)
    for process in (killed, first):
        process.signal(signal.SIGKILL)
        process.ends(-9)
    assert os.listdir(site.directory / "a") == [".llama.idnc-tree-v1"]
    receiver = site.receive("a")
    assert send_both(site, tree, "--receivers", 1, "--name", "llama").ends(0).report["packets"] < 1150
    assert receiver.ends(0).report["resumed_bytes"] > 690_000
    assert picture(site.directory / "a") == picture(tree.parent)


def test_a_file_that_changes_after_it_was_read_ahead_fails_the_transfer(site, tree):
    receiver, sender = site.receive("a"), site.send(tree, "--receivers", 1, "--rate", "5M")
    until(lambda: size_of(site.copy("a", ".llama.idnc-tree-v1/llama/weights")))
    (tree / "small 1").write_bytes(b"changed")
    for process in (sender, receiver):
        process.ends(1, "small 1 changed while it was being sent")


def test_a_sparse_file_stays_sparse_and_its_holes_do_not_cross(site):
    with open(source := site.directory / "data.bin", "wb") as file:
        file.write(bytes(1 << 20) + b"data")
        file.truncate(50 << 20)
    site.delivers(source, sender := site.send(source, "--receivers", 1), a=site.receive("a"))
    assert sender.report["wire_bytes"] < 100_000 and site.copy("a").stat().st_blocks * 512 < 100_000
    assert sender.report["sha256"] == sha256(source.read_bytes())


@pytest.mark.parametrize("kind", ["file", "pipe"])
@pytest.mark.parametrize("old", ["same", "other", "shorter", "longer"])
def test_a_file_that_is_there_already(site, kind, old):
    source, data = site.file(100_000), payload(100_000)
    (site.directory / "a").mkdir()
    before = {"same": data, "other": data[:-1] + b"!", "shorter": data[:-1], "longer": data + b"!"}[old]
    site.copy("a").write_bytes(before)
    receiver = site.receive("a")
    with open(source, "rb") as file, subprocess.Popen(["cat"], stdin=file, stdout=subprocess.PIPE) as cat:
        how = {"stdin": cat.stdout} if kind == "pipe" else {}
        sender = site.send("-" if how else source, "--receivers", 1, "--name", "data.bin", **how)
        sender.ends(old != "same")
    receiver.ends(old != "same", "verified" if old == "same" else "exists, and differs")
    assert os.listdir(site.directory / "a") == ["data.bin"] and site.copy("a").read_bytes() == before


def test_a_latecomer_that_is_killed_resumes_from_a_partial_copy_with_gaps(site):
    source, first = site.file(3_000_000), site.receive("a")
    sender = site.send(source, "--receivers", 1, "--rate", "3M")
    site.under_way("a", 100_000)
    late, gapped = site.receive("late"), site.copy("late", ".data.bin.idnc-partial-v2")
    until(lambda: gapped.exists() and gapped.stat().st_blocks * 512 > 200_000)
    for process in (late, first, sender):
        process.signal(signal.SIGINT)
    assert "idnc-partial-v2" in late.ends(130).log
    sender.ends(130)
    site.delivers(source, site.send(source, "--receivers", 1), late=(again := site.receive("late")))
    assert again.report["resumed_bytes"] > 180_000 and os.listdir(site.directory / "late") == ["data.bin"]


def test_a_disk_gets_only_the_blocks_that_differ(site):
    need_root()
    source, image = site.file(4_000_000), bytearray(payload(4_000_000) + b"\7" * 194_304)
    image[3_000_000] ^= 1
    (backing := site.directory / "disk").write_bytes(image)
    device = subprocess.check_output(["losetup", "--find", "--show", backing], text=True).strip()
    try:
        receiver = site.receive("a", output=device)
        assert site.send(source, "--receivers", 1).ends(0).report["packets"] < 25
        receiver.ends(0)
    finally:
        subprocess.run(["losetup", "--detach", device], check=True)
    assert backing.read_bytes() == source.read_bytes() + b"\7" * 194_304

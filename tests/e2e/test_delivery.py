"""What is sent arrives, between real processes over real multicast."""

import json
import os
import signal
import socket
import subprocess
import zlib
from contextlib import ExitStack, closing

import pytest

from idnc_net.coding import graph
from idnc_net.coding.matrix import FeedbackMatrix
from idnc_net.coding.policies import NAMES
from idnc_net.protocol.wire.limits import MAX_COMBINED
from tests.e2e.harness import IDNC, Site, need_root, patched, payload, sha256
from tools.race.lan import Lan, sh

PACKET = 1375
LOSSES = {"a": 0.05, "b": 0.18, "c": 0.32, "d": 0.45}
TRANSPORTS = ["batched", "portable"]


def lossy_receivers(site, *options):
    return {
        label: site.receive(label, "--loss", loss, "--feedback-loss", 0.2, "--seed", seed, *options)
        for seed, (label, loss) in enumerate(LOSSES.items())
    }


def send_as(site, kind, source, *options, **how):
    if kind == "file":
        return site.send(source, *options, **how)
    cat = site.run("cat", ["cat", source], stdout=subprocess.PIPE)
    return site.send("-", "--name", source.name, *options, stdin=cat.stdout, **how)


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_sizes_around_one_packet_from_a_file_and_a_pipe(site, transport):
    receivers = lossy_receivers(site, "--serve", "--transport", transport)
    for kind in ("file", "pipe"):
        for size, packets in ((0, 0), (1, 1), (PACKET - 1, 1), (PACKET, 1), (PACKET + 1, 2)):
            source = site.file(size, f"{kind}-{size}", seed=size)
            sender = send_as(site, kind, source, "--receivers", 4, "--transport", transport).ends(0)
            assert sender.outcomes == dict.fromkeys(LOSSES, "verified")
            if all(receiver["datagram_bytes"] == 1472 for receiver in sender.report["receivers"]):
                assert sender.report["packets"] == (
                    packets if kind == "pipe" else -(-(size and size + 9) // PACKET)
                )
            for label in LOSSES:
                assert site.copy(label, source.name).read_bytes() == source.read_bytes()
    for receiver in receivers.values():
        receiver.signal(signal.SIGTERM)
    for receiver in receivers.values():
        receiver.ends(0)


@pytest.mark.parametrize(
    ("kind", "transport", "size"),
    [("file", "batched", 50_000_000), ("pipe", "batched", 50_000_000), ("pipe", "portable", 2_000_000)],
)
def test_bulk_at_heavy_loss(site, kind, transport, size):
    source, receivers = site.file(size), lossy_receivers(site, "--transport", transport)
    sender = send_as(site, kind, source, "--receivers", 4, "--transport", transport)
    site.delivers(source, sender, **receivers)
    assert sender.report["coded"] > 0
    for label, receiver in receivers.items():
        assert receiver.report["loss"] > LOSSES[label] / 2


def test_a_namespace_a_host_with_every_default(tmp_path):
    need_root()
    with Lan(4) as lan, closing(Site(tmp_path, lan)) as site, ExitStack() as files:
        source, receivers = site.file(1_000_000), []
        for host, loss in enumerate(LOSSES.values(), start=1):
            lan.lose(host, loss)
            output = files.enter_context(open(tmp_path / f"copy{host}", "wb"))
            receivers.append(site.receive(f"host{host}", output="-", host=host, stdout=output, program=IDNC))
        sender = send_as(site, "pipe", source, "--receivers", 4, program=IDNC).ends(0)
        assert {r["address"] for r in sender.report["receivers"]} == {f"10.77.0.{n}" for n in range(2, 6)}
        for host, receiver in enumerate(receivers, start=1):
            assert receiver.ends(0).report["sha256"] == sha256(source.read_bytes())
            assert (tmp_path / f"copy{host}").read_bytes() == source.read_bytes()


@pytest.mark.parametrize("transport", TRANSPORTS)
def test_a_line_comes_out_while_the_pipe_is_open(site, transport):
    receiver = site.receive("a", "--loss", 0.3, "--seed", 1, "--transport", transport, output="-")
    sender = site.send("-", "--receivers", 1, "--transport", transport)
    for number in range(20):
        sender.write(line := b"line %d\n" % number)
        assert receiver.read(len(line)) == line
    sender.stdin.close()
    assert receiver.read() == b""
    sender.ends(0), receiver.ends(0)


def test_malformed_datagrams_are_counted_on_both_sides(site):
    source, receiver = site.file(5000), site.receive("a").says("listening")
    sender = site.send("-", "--receivers", 1, "--name", source.name, "--log-format", "json").says("pass 1")
    (host, port), future = site.group.split(":"), b"iD\x09" + bytes(60)
    feedback_port = json.loads(sender.log.splitlines()[0])["feedback_port"]
    with socket.socket(type=socket.SOCK_DGRAM) as sock:
        sock.setsockopt(socket.IPPROTO_IP, socket.IP_MULTICAST_IF, socket.inet_aton("127.0.0.1"))
        for datagram in (
            b"",
            b"hello",
            b"iD\x01" + bytes(60),
            future + zlib.crc32(future).to_bytes(4, "little"),
            b"iD\x01" + bytes(10_000),
        ):
            sock.sendto(datagram, (host, int(port)))
            sock.sendto(datagram, ("127.0.0.1", feedback_port))
    sender.write(source.read_bytes())
    sender.stdin.close()
    site.delivers(source, sender, a=receiver)
    for process in (sender, receiver):
        expected = {"not idnc": 2, "corrupted": 1, "other version": 1, "too long": 1}
        assert process.report["dropped"].items() >= expected.items()


def test_bursts_of_loss(site):
    source, receiver = site.file(1_000_000), site.receive("a", "--loss", "20%", "--burst", 8, "--seed", 3)
    site.delivers(source, site.send(source, "--receivers", 1), a=receiver)
    assert receiver.report["loss"] > 0.05


@pytest.fixture
def disks(tmp_path):
    need_root()
    devices = []

    def attach(data):
        (image := tmp_path / f"disk{len(devices)}").write_bytes(data)
        devices.append(sh(f"losetup --find --show {image}").strip())
        return devices[-1]

    yield attach
    for device in devices:
        sh(f"losetup --detach {device}")


def test_block_devices_as_source_and_sink(disks, site):
    data = payload(1 << 20)
    roomy, small = disks(b"\xff" * (2 << 20)), disks(b"\xff" * (1 << 19))
    receivers = [site.receive("roomy", output=roomy), site.receive("small", output=small)]
    site.send(disks(data), "--receivers", 2).ends(3)
    receivers[0].ends(0), receivers[1].ends(1, "use a larger device")
    with open(roomy, "rb") as written, open(small, "rb") as untouched:
        assert written.read() == data + b"\xff" * (1 << 20)
        assert untouched.read() == b"\xff" * (1 << 19)


def test_a_disk_in_use_is_left_alone(disks, site):
    held = os.open(disk := disks(b"\xff" * 4096), os.O_RDONLY | os.O_EXCL)  # as a mount holds it
    with open(held, "rb") as untouched:
        site.send(site.file(1000), "--receivers", 1)
        site.receive("a", output=disk).ends(1, "unmount it first")
        assert untouched.read() == b"\xff" * 4096


NO_COMPILER = (
    "import sys; sys.modules.update(dict.fromkeys('idnc_net.' + name for name in"
    " ('net.udp._mmsg', 'protocol.wire._frames', 'protocol.receiver._intake')))"
)
NO_OFFLOAD = """
import errno, os, socket
def sendmsg(self, buffers, control, *rest, real=socket.socket.sendmsg):
    if control:
        os.write(2, b"offload refused\\n")
        raise OSError(errno.EIO, "Input/output error")
    return real(self, buffers, control, *rest)
socket.socket.sendmsg = sendmsg
"""
LIST_MODULES = "import atexit, sys; atexit.register(lambda: print('modules:', *sys.modules, file=sys.stderr))"


def modules_of(process):
    return process.log.split("modules:")[1].split()


def test_without_a_compiler(site):
    how = {"program": patched(f"{NO_COMPILER}\n{LIST_MODULES}"), "env": {"IDNC_SELECTOR": "numpy"}}
    version = site.idnc("version", ["--version"], stdout=subprocess.PIPE, **how).read().decode()
    assert "selector: numpy" in version and "recvfrom" in version
    source = site.file(300_000)
    receivers = {label: site.receive(label, "--loss", 0.2, "--seed", ord(label), **how) for label in "ab"}
    site.delivers(source, sender := site.send(source, "--receivers", 2, **how), **receivers)
    assert sender.report["coded"] > 0
    assert "idnc_net.coding._kernel" not in modules_of(sender)


def test_segmentation_offload_that_fails_is_given_up(site):
    source, receiver = site.file(500_000), site.receive("a")
    site.delivers(
        source, sender := site.send(source, "--receivers", 1, program=patched(NO_OFFLOAD)), a=receiver
    )
    assert sender.log.count("offload refused") == 1
    assert "cannot be sent" not in sender.log


def test_the_daemons_import_neither_networkx_nor_matplotlib(site):
    source, program = site.file(100_000), patched(LIST_MODULES)
    receiver = site.receive("a", "--loss", 0.2, program=program)
    site.delivers(source, sender := site.send(source, "--receivers", 1, program=program), a=receiver)
    for modules in map(modules_of, (sender, receiver)):
        assert "idnc_net.net.udp.batched" in modules
        assert not {"networkx", "matplotlib"} & set(modules)


OWN_POLICY = """
def oldest(situation):
    open("asked", "w").close()
    matrix = situation.matrix
    return [min(matrix.next_needed(i) for i in range(matrix.receivers) if matrix.wants[i])]

def broken(situation):
    return 1 / 0
"""


def test_every_policy_runs_live(site):
    (site.directory / "mine.py").write_text(OWN_POLICY)
    for label in "ab":
        site.receive(label, "--serve", "--loss", 0.25, "--seed", ord(label))
    for number, policy in enumerate([*NAMES, "mine.py:oldest"]):
        source = site.file(200_000, f"file{number}", seed=number)
        report = site.send(source, "--receivers", 2, "--policy", policy).ends(0).report
        assert (report["coded"] == 0) == (policy in ("retransmit", "mine.py:oldest")), policy
        for label in "ab":
            assert site.copy(label, source.name).read_bytes() == source.read_bytes()
    assert (site.directory / "asked").exists()
    site.send(site.file(200_000), "--receivers", 2, "--policy", "mine.py:broken").ends(1, "ZeroDivisionError")


def test_every_lockstep_decision_is_the_literal_graphs(site):
    source, receivers = site.file(40 * PACKET), lossy_receivers(site)
    sender = site.send(source, "--receivers", 4, "--lockstep", "--trace", "trace")
    site.delivers(source, sender, **receivers)
    records = map(json.loads, (site.directory / "trace").read_text().splitlines())
    slots = [record for record in records if record.get("event") in ("new", "repair")]
    assert len(slots) == sender.report["transmissions"]
    assert any(len(slot.get("packets", ())) > 1 for slot in slots)
    for slot in slots:
        matrix = FeedbackMatrix.from_rows([list(map(int, row)) for row in slot["matrix"]])
        selection = graph.mwvs(matrix, slot["erasure"])
        picked = sorted(slot["first"] + packet for packet in selection.packets[:MAX_COMBINED])
        assert picked == (slot["packets"] if slot["event"] == "repair" else [slot["packet"]])
        if slot["event"] == "repair":
            targets = {str(slot["receivers"][i]): slot["first"] + j for i, j in selection.clique}
            assert slot["targets"] == targets

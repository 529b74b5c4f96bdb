"""tools/idnc.lua under tshark: on the golden datagrams, and on a capture of a real transfer."""

import json
import os
import shutil
import struct
import subprocess
from collections import defaultdict
from contextlib import closing
from pathlib import Path

import pytest

from idnc_net.protocol.blocks.layout import block_bytes_for
from idnc_net.protocol.blocks.records import Unwrapper
from tests.e2e.harness import PATIENCE_S, Site, need_root, sha256, until
from tests.protocol.wire import by_the_book as book

DISSECTOR = Path(__file__).parents[2] / "tools" / "idnc.lua"


@pytest.fixture(autouse=True)
def need_tshark():
    if not shutil.which("tshark"):
        assert not os.environ.get("CI"), "CI must install tshark, so that this test is not skipped"
        pytest.skip("needs tshark")


def dissect(capture, *names):
    """For each frame, the values of each field."""
    command = ["tshark", "-n", "-X", f"lua_script:{DISSECTOR}", "-r", capture, "-T", "json"]
    command += [f"-e{name}" for name in ("_ws.lua.error", *(f"idnc.{name}" for name in names))]
    frames = [frame["_source"]["layers"] for frame in json.loads(subprocess.check_output(command))]
    assert not any("_ws.lua.error" in frame for frame in frames)
    return [{name.removeprefix("idnc."): values for name, values in frame.items()} for frame in frames]


def write_capture(path, datagrams):
    with open(path, "wb") as file:
        file.write(struct.pack("<IHHIIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, 101))  # pcap, of bare IP packets
        for datagram in datagrams:
            size = 28 + len(datagram)
            file.write(struct.pack("<IIII", 0, 0, size, size))
            file.write(struct.pack("!BxH4xBB10xHHH2x", 0x45, size, 1, 17, 7369, 7368, size - 20) + datagram)
    return path


EXPECTED = {
    "data": {"serial": [(1 << 40) + 5], "index": [(1 << 35) + 3]},
    "coded": {"coded.index": [5000, 5300, 5003], "coded.length": [0x0105]},
    "announce-file": {
        "announce.name": ["größe"],
        "announce.filename": ["disk.img"],
        "announce.size": [1 << 33],
    },
    "announce-pipe": {"announce.name": ["stdin"], "announce.heartbeat_ms": [20]},
    "sizer": {"kind": [4], "number": [3]},
    "probe": {"probe.asked": [0, 9], "probe.head": [5400]},
    "probe-end": {"probe.first": [40000], "probe.length": [1 << 33]},
    "orders": {"orders.verdict": [2, 4], "orders.reason": [0, 1], "orders.payload_bytes": [1375, 0]},
    "bye": {"bye.ending": [2], "bye.cause": ["the disk failed"]},
    "status": {"receiver": [f"{book.RECEIVER:#x}"], "status.length": [9725], "status.cause": ["no room"]},
    "report-bitset": {"report.missing": [5000, 5002, 5003, 5008, 5010], "report.kept": [6996, 6740]},
    "report-distances": {"report.missing": [5000, 5003, 5300], "report.unusable": [80]},
    "announce-jumbo": {"announce.jumbo_bytes": [8972]},
    "probe-blake3": {"probe.blake3": [book.BLAKE3.hex()]},
    "status-blake3": {"status.buffer_bytes": [425984]},
    "announce-attributes": {"announce.mode": [0o750], "announce.mtime_ns": [-1_500_000_000]},
    "announce-private": {"announce.name": ["run"], "announce.flags": ["0x11"]},
    "announce-declared": {"announce.size": [1 << 33], "announce.flags": ["0x10"]},
    "announce-tree": {"announce.block_shift": [17], "announce.stored_bytes": [4096]},
    "announce-framed": {"announce.latency_us": [120_000]},
    "probe-root": {"probe.root": [book.BLAKE3.hex()]},
    "orders-wants": {"orders.wants_at": [1100]},
    "status-holding": {"status.found_bytes": [4096], "tally.skipped": [2]},
    "report-tally": {"tally.wait_us": [1500]},
    "ask": {"ask.sized_bytes": [44_800]},
    "offer": {"offer.group": ["232.1.2.3:9000"], "offer.name": ["run"]},
}


def test_golden_sealed_truncated_and_foreign_datagrams(tmp_path):
    assert EXPECTED.keys() == book.PARTS.keys()
    others = [book.example("report-bitset", book.SECRET), book.datagram(65, 1, 1, b"short"), b"foreign" * 9]
    capture = write_capture(tmp_path / "golden.pcap", [*map(book.example, EXPECTED), *others])
    names = {name for fields in EXPECTED.values() for name in fields}
    *frames, sealed, truncated, foreign = dissect(capture, "malformed", "ciphertext", *names)
    for frame, fields in zip(frames, EXPECTED.values(), strict=True):
        assert {name: frame.get(name) for name in fields} == {n: [*map(str, v)] for n, v in fields.items()}
        assert "malformed" not in frame
    assert sealed.keys() == {"kind", "number", "receiver", "ciphertext"}
    assert "malformed" in truncated
    assert not foreign


def capture_a_transfer(site, source, capture):
    """Returns the sender's report."""
    group, port = site.group.split(":")
    own = f"udp and (dst host {group} or dst portrange {int(port) + 1}-{int(port) + 8})"
    with open(capture, "wb") as file:
        dumpcap = ["dumpcap", "-q", "-i", "lo", "-B", "32", "-f", own, "-a", "duration:120", "-w", "-"]
        with subprocess.Popen(dumpcap, stdout=file) as capturing:
            try:
                until(lambda: capture.stat().st_size)  # it writes the file's header once it is listening
                receivers = [site.receive(f"r{n}", "--loss", "0.25", "--seed", str(n)) for n in range(3)]
                sender = site.send(source, "--receivers", "3")
                for process in [sender, *receivers]:
                    process.ends()
                until(lambda: b"iD\x01\x07" in capture.read_bytes()[-2000:])  # the goodbye
            finally:
                capturing.terminate()
                capturing.wait(PATIENCE_S)
    return sender.report


def test_a_real_lossy_transfer(tmp_path):
    need_root()
    with closing(Site(tmp_path)) as site:
        source = site.file(400_000)
        report = capture_a_transfer(site, source, tmp_path / "real.pcapng")
    names = ["kind", "serial", "index", "data.payload", "probe.sha256", "report.missing", "status.label"]
    frames, seen = dissect(tmp_path / "real.pcapng", "malformed", *names), defaultdict(list)
    packets = {}
    for frame in frames:
        for name, values in frame.items():
            seen[name] += values
        indices = [
            int(i)
            for i, kind in zip(frame.get("index", ()), transmissions(frame), strict=True)
            if kind == "1"
        ]
        packets.update(zip(indices, map(unhex, frame.get("data.payload", ())), strict=True))
    assert any(len(frame["kind"]) > 1 for frame in frames), "no UDP_SEGMENT batch was split"
    assert set(seen["kind"]) == {"1", "2", "3", "4", "5", "6", "7", "64", "65"}
    assert sorted(map(int, seen["serial"])) == list(range(report["transmissions"]))
    assert seen["kind"].count("2") == report["coded"]
    stream, data = memoryview(b"".join(packets[index] for index in sorted(packets))), source.read_bytes()
    assert b"".join(Unwrapper(0, len(data), block_bytes_for(len(data))).unwrap(stream)) == data
    assert {unhex(value).hex() for value in seen["probe.sha256"]} == {sha256(source.read_bytes())}
    assert set() < set(map(int, seen["report.missing"])) <= packets.keys()
    assert {"r0", "r1", "r2"} <= set(seen["status.label"])
    assert not seen["malformed"]


def transmissions(frame):
    return [kind for kind in frame["kind"] if kind in ("1", "2")]


def unhex(text):
    return bytes.fromhex(text.replace(":", ""))

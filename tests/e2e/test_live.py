"""UDP in and out, and --latency, between real processes."""

import signal
import socket
from contextlib import ExitStack

import pytest

from tests.e2e.harness import PATIENCE_S, payload, sha256, until
from tools.race.lan import socket_in


@pytest.fixture
def ends(lan_site):
    """Makes sockets on the LAN's hosts: one that sends, or with a port one that listens."""

    def make(host, port=None, group=None):
        sock = stack.enter_context(socket_in(lan_site.lan, host))
        sock.settimeout(PATIENCE_S)
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1 << 20)
        if port:
            sock.bind((group or "127.0.0.1", port))
        if group:
            sock.setsockopt(socket.IPPROTO_IP, socket.IP_ADD_MEMBERSHIP, socket.inet_aton(group) + bytes(4))
        return sock

    with ExitStack() as stack:
        yield make


@pytest.mark.parametrize(
    ("source", "output", "latency"),
    [("127.0.0.1", "127.0.0.1", ["--latency", "20s"]), ("239.5.5.5", "239.6.6.6", [])],
    ids=["unicast with a latency", "multicast without"],
)
def test_datagrams_keep_their_boundaries(lan_site, ends, source, output, latency):
    player, camera = ends(1, 6000, output if not latency else None), ends(0)
    viewer = lan_site.receive("a", "--loss", 0.1, output=f"udp://{output}:6000")
    sender = lan_site.send(f"udp://@{source}:5000", *latency).says("pass 1 begins")
    sent = [payload(size, size) for size in (1316, 0, 1, 1472, 65_507, 188)]
    for datagram in sent:
        camera.sendto(datagram, (source, 5000))
        assert player.recv(70_000) == datagram
    sender.signal(signal.SIGTERM)
    assert sender.ends(0).report["sha256"] == viewer.ends(0).report["sha256"] == sha256(b"".join(sent))
    assert sender.report["receivers"][0]["delay_s"] >= 0 == sender.report["receivers"][0]["skipped"]


def test_a_recording_with_gaps_needs_live_and_is_never_called_verified(lan_site):
    site, cells = lan_site, [b"G" + payload(1315, seed) for seed in range(3)]
    refuses, recorder = site.receive("b", host=2), site.receive("a", "--live")
    sender = site.send("-", "--latency", "50ms", "--receivers", 1, "--name", "data.bin")
    refuses.says("give --live to take it"), sender.says("pass 1 begins")
    until(lambda: sender.write(cells[0]) or (site.partial("a").exists() and site.partial("a").stat().st_size))
    site.lan.run(
        1,
        "nft -f -",
        "table ip t { chain c { type filter hook input priority 0; udp length > 1000 drop; }; }",
    )
    sender.write(cells[1])
    sender.stdin.close()
    assert (
        recorder.ends(4, "the stream has gaps").report["outcome"] == "gaps" and "verified" not in recorder.log
    )
    assert sender.ends(4).outcomes == {"a": "gaps"} and recorder.report["sha256"] is None
    assert site.copy("a").read_bytes() == cells[0] * (recorder.report["length"] // 1316)
    assert not site.copy("b").exists()


def test_a_viewer_whose_reader_stalls_holds_back_neither_the_source_nor_the_others(site):
    stalled, steady = site.receive("a", output="-"), site.receive("b", output="-")
    sender = site.send("-", "--latency", "20s", "--receivers", 2).says("pass 1 begins")
    for seed in range(30):  # more than a window
        sender.write(piece := payload(1_000_000, seed))
        assert steady.read(len(piece)) == piece
    sender.stdin.close()
    assert len(stalled.read()) < 29_000_000
    steady.ends(0), stalled.ends(4), sender.ends(4)


def test_a_plain_pipe_of_mpeg_ts_leaves_by_udp_in_whole_cells(lan_site, ends):
    player, data = ends(1, 6000), b"".join(b"G" + payload(187, seed) for seed in range(50))
    viewer = lan_site.receive("a", output="udp://127.0.0.1:6000")
    sender = lan_site.send("-", "--receivers", 1)
    sender.write(data), sender.stdin.close()
    got = []
    while sum(map(len, got)) < len(data):
        got.append(player.recv(70_000))
    assert b"".join(got) == data and all(len(d) % 188 == 0 and len(d) <= 1316 for d in got)
    sender.ends(0), viewer.ends(0)

"""Who runs in each job, and with what command line."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tools.race import contenders
from tools.race.contenders import OTHER, Contender, commands, line_up, peers_for
from tools.race.jobs import JOBS

BUFFERS = """
import errno, socket
sock = socket.socket(type=socket.SOCK_DGRAM)
for option, forced in (socket.SO_RCVBUF, 33), (socket.SO_SNDBUF, 32):
    for size in 50_000, 4 << 20:
        sock.setsockopt(socket.SOL_SOCKET, option, size)
        print(sock.getsockopt(socket.SOL_SOCKET, option))
    try:
        sock.setsockopt(socket.SOL_SOCKET, forced, 4 << 20)
    except OSError as error:
        print(errno.errorcode[error.errno])
"""


@pytest.fixture
def installed(monkeypatch):
    monkeypatch.setattr(contenders, "absence", lambda name: None)


@pytest.mark.parametrize("job", JOBS.values(), ids=JOBS)
def test_every_peer_either_runs_or_has_a_reason(job):
    running = {Contender.parse(text).name for text in job.peers}
    assert sorted([*running, *job.missing]) == sorted(peers_for(job))


def test_a_peer_that_is_not_installed_is_missing_for_that_reason(monkeypatch):
    monkeypatch.setenv("PATH", os.devnull)
    running, missing = line_up(JOBS["busy-stream"])
    assert list(running) == ["idnc"]
    assert missing["udpcast"].endswith("install udpcast")
    assert missing["uftp"] == JOBS["busy-stream"].missing["uftp"]


def test_a_chosen_peer_has_the_jobs_settings_unless_it_brings_its_own(installed):
    running, missing = line_up(JOBS["lossy"], [Contender("udpcast"), Contender.parse("udpcast:--fec 2x2")])
    assert f"udpcast:{running['udpcast'].settings}" in JOBS["lossy"].peers
    assert running["udpcast #2"].settings == "--fec 2x2"
    assert set(missing) == {"norm", "uftp"}


def test_settings_come_last_on_their_own_side_but_before_uftps_file(tmp_path):
    send, receive = commands(Contender.parse("uftp:-R -1; -c 9"), JOBS["lossy"], Path("file"), tmp_path)
    assert (send[-3:], receive[-2:]) == (["-R", "-1", "file"], ["-c", "9"])


@pytest.mark.parametrize(("job", "ours"), [("lossy", "idnc"), ("room", "idnc-auto")])
def test_another_installation_is_told_what_the_checkout_is(installed, tmp_path, job, ours):
    running, _ = line_up(JOBS[job], other_idnc=Path("/old/idnc"))
    other, own = (commands(running[label], JOBS[job], tmp_path, tmp_path) for label in (OTHER, ours))
    assert list(other) == [["/old/idnc", *argv[len(contenders.IDNC) :]] for argv in own]


@pytest.mark.skipif(sys.platform != "linux" or not shutil.which("cc"), reason="needs Linux and a C compiler")
@pytest.mark.parametrize("name", ["idnc", "udpcast"])
def test_small_buffers_are_a_stock_kernels_on_both_sides(tmp_path, name):
    for argv in commands(Contender(name), JOBS["small-buffers"], tmp_path, tmp_path):
        said = subprocess.check_output([*argv[:2], sys.executable, "-c", BUFFERS], text=True)
        # The kernel doubles what it grants.
        assert said.split() == ["100000", str(2 * 212992), "EPERM"] * 2

"""The command lines of the tools in the race."""

from __future__ import annotations

import shutil
import subprocess
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from tools.race.jobs import Job
from tools.race.native import built

IDNC = [sys.executable, "-m", "idnc_net"]
OTHER = "idnc-other"
OURS = (
    "idnc",
    "idnc-auto",
    "idnc-portable",
    "idnc-numpy",
    "idnc-keyed",
    "idnc-retransmit",
    "idnc-no-keep",
    OTHER,
)
PEERS = ("norm", "uftp", "udpcast", "rist")
UDP_INPUT, UDP_OUTPUT = ("127.0.0.1", 5000), ("127.0.0.1", 6000)

_NEEDS = {
    "udpcast": ("udp-sender", "udpcast"),
    "uftp": ("uftpd", "uftp"),
    "rist": ("ristsender", "rist-tools"),
    "norm": ("g++", "g++ and libnorm-dev"),
}
_UNCAPPED_MBIT = 2000  # NORM and UFTP need some rate, and a job's settings may give another.
_PAYLOAD_SHARE = 0.96  # The peers' rates leave out some of the headers that the link counts.

Commands = tuple[list[str], list[str]]


@dataclass(frozen=True)
class Contender:
    name: str
    settings: str = ""
    """Options for the sender and, after a semicolon, for the receivers. They override those of `commands`."""
    program: Path | None = None
    """Another installation's `idnc`, to run in place of this checkout's."""

    @classmethod
    def parse(cls, text: str) -> Contender:
        """Reads NAME or NAME:SETTINGS."""
        name, _, settings = text.partition(":")
        if name not in (*OURS, *PEERS):
            raise ValueError(f"no contender {name}: choose among {', '.join((*OURS, *PEERS))}")
        return cls(name, settings.strip())


def absence(name: str) -> str | None:
    """Why a peer cannot run on this machine, if it cannot."""
    if name in OURS:
        return None
    program, package = _NEEDS[name]
    present = shutil.which(program) and (name != "norm" or Path("/usr/include/normApi.h").exists())
    return None if present else f"it is not on this machine: install {package}"


def peers_for(job: Job) -> list[str]:
    """librist carries only streams with a deadline."""
    return [name for name in PEERS if name != "rist" or job.latency_ms]


def line_up(
    job: Job, chosen: Sequence[Contender] = (), other_idnc: Path | None = None
) -> tuple[dict[str, Contender], dict[str, str]]:
    """Who runs, by their labels in the table, and why each of the other peers does not.

    The chosen replace the job's own contenders. One chosen without settings has the job's.
    """
    own = [Contender.parse(text) for text in (*job.ours, *job.peers)]
    entered = [] if chosen else own
    for contender in chosen:
        tuned = [] if contender.settings else [entry for entry in own if entry.name == contender.name]
        entered += tuned or [contender]
    if other_idnc and all(contender.name != OTHER for contender in entered):
        entered.append(Contender(OTHER))
    running: dict[str, Contender] = {}
    missing = {name: job.missing.get(name, "it was not chosen") for name in peers_for(job)}
    for contender in entered:
        name = contender.name
        if why := absence(name):
            missing[name] = why
            continue
        missing.pop(name, None)
        earlier = sum(entry.name == name for entry in running.values())
        label = f"{name} #{earlier + 1}" if earlier else name
        running[label] = replace(contender, program=other_idnc) if name == OTHER else contender
    return running, missing


def commands(contender: Contender, job: Job, source: Path, work: Path) -> Commands:
    """The sender's and a receiver's command line. {i} stands for the receiver's number."""
    if contender.name == "rist":
        return _rist(contender.settings, job)
    if contender.name in OURS:
        send, receive = _ours(contender, job, work)
    else:
        send, receive = _peer(contender.name, job, work)
    sending, _, receiving = contender.settings.partition(";")
    send += sending.split()
    receive += receiving.split()
    if contender.name == "uftp":
        send.append(str(source))
    wrapper = ["env", f"LD_PRELOAD={built('stock_buffers.c')}"] if job.has_stock_buffers else []
    return wrapper + send, wrapper + receive


def _url(address: tuple[str, int], mark: str = "") -> str:
    return f"udp://{mark}{address[0]}:{address[1]}"


def _rist(settings: str, job: Job) -> Commands:
    """Its settings are parts of the group's address, on both sides."""
    options = ["miface=eth0", f"buffer={job.latency_ms}", "session-timeout=5000", *settings.split()]
    group, quiet = f"239.1.1.1:8000?{'&'.join(options)}", ["-p", "0", "-S", "0"]
    send = ["ristsender", *quiet, "-i", _url(UDP_INPUT, "@"), "-o", f"rist://{group}"]
    return send, ["ristreceiver", *quiet, "-i", f"rist://@{group}", "-o", _url(UDP_OUTPUT)]


def _peer(name: str, job: Job, work: Path) -> Commands:
    count, mbit = job.receivers, job.mbit * _PAYLOAD_SHARE or _UNCAPPED_MBIT
    if name == "udpcast":
        send = f"udp-sender --interface eth0 --nokbd --full-duplex --nopointopoint --min-receivers {count}"
        if job.mbit:
            send += f" --max-bitrate {mbit * 1000:.0f}k"
        receive = "udp-receiver --interface eth0 --nokbd"
    elif name == "norm":
        program = built("normpipe.cpp")
        send, receive = f"{program} send receivers={count} mbit={mbit:g}", f"{program} receive id={{i}}"
    else:
        hosts = ",".join(f"0x{i:08x}" for i in range(1, count + 1))
        send = f"uftp -I eth0 -Y none -R {mbit * 1000:.0f} -b 1400 -B 4194304 -r 0.01:0.01:1 -s 50 -H {hosts}"
        receive = f"uftpd -d -I eth0 -B 4194304 -U 0x{{i:08x}} -D {work}/{{i}}"
    return send.split(), receive.split()


def _ours(contender: Contender, job: Job, work: Path) -> Commands:
    name, program = contender.name, [str(contender.program)] if contender.program else IDNC
    both, sending = ["--interface", "eth0"], ["--receivers", str(job.receivers)]
    # Another installation is there to be compared with the job's own idnc, so it is told no more than that.
    finds_rate = name == "idnc-auto" or (name == OTHER and "idnc" not in job.ours)
    if job.mbit and not (finds_rate or job.latency_ms):
        sending += ["--rate", f"{job.mbit * 0.98:g}M"]
    match name:
        case "idnc-keyed":
            subprocess.run([*program, "keygen", work / "key"], check=True, capture_output=True)
            both += ["--key-file", str(work / "key")]
        case "idnc-portable":
            both += ["--transport", "portable"]
        case "idnc-retransmit":
            sending += ["--policy", "retransmit"]
        case "idnc-no-keep":
            sending += ["--no-keep"]
        case "idnc-numpy":
            program = ["env", "IDNC_SELECTOR=numpy", *program]
    source, output = ["-"], "-"
    if job.latency_ms:
        source, output = [_url(UDP_INPUT), "--latency", f"{job.latency_ms}ms"], _url(UDP_OUTPUT)
    return [*program, "send", *source, *sending, *both], [*program, "receive", "--output", output, *both]

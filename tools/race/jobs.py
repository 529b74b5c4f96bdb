"""The jobs of the race, each with the best settings found for its peers."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from tools.race.lan import ETHERNET_MTU


@dataclass(frozen=True)
class Job:
    ours: tuple[str, ...] = ("idnc",)
    peers: tuple[str, ...] = ()
    """Each as NAME:SETTINGS. A peer runs twice where no one setting is its best by every measure."""
    missing: Mapping[str, str] = field(default_factory=dict)
    """Why each of the other peers does not run."""
    receivers: int = 8
    mbit: int = 50
    """The sender's link, or 0 for no cap."""
    mb: int = 40
    records_per_s: int = 0
    """If given, the job is a live stream."""
    latency_ms: int = 0
    """If given, the stream goes in and out by UDP, and what is later than this is missed."""
    blackout_s: float = 0.0
    """For which the first receiver hears nothing."""
    loss: tuple[float, float] = (0.1, 0.1)
    """At the first receiver and at the last, evenly spaced between."""
    burst: int = 0
    feedback_loss: float = 0.0
    rtt_ms: float = 0.0
    mtu: int = ETHERNET_MTU
    has_stock_buffers: bool = False
    """Whether socket buffers are limited as on a stock kernel, for a user who is not root."""
    limit_s: float = 60.0
    """How long a file may take."""


# These rates fill the link exactly, given the headers that each peer leaves out of its own count.
_NORM_50, _UFTP_50, _UDPCAST_50 = "norm:mbit=48.5", "uftp:-R 49000 -b 1440", "udpcast:--max-bitrate 49400k"
_NORM_10, _UFTP_10, _UDPCAST_10 = "norm:mbit=9.7", "uftp:-R 9800 -b 1440", "udpcast:--max-bitrate 9880k"
_UFTP_NEAR = f"{_UFTP_50} -r 0.002:0.002:1"
_UFTP_FLAT_OUT = "uftp:-R -1 -r 0.001:0.001:1"
_NORM_NO_PARITY = "norm:parity=0 backoff=0 grtt_ms=1"
# With no cap on the link, NORM's usual buffer holds only some 40 ms of data for repair.
_NORM_DEEP = "buffer_mb=16; buffer_mb=16"
_AMPLE_BUFFER = "; --rcvbuf 4194304"
_NO_PIPES = {"uftp": "it sends only regular files, and skips a pipe as a special file"}


def _udpcast_stream(blocks: int, parity: int) -> str:
    """udpcast holds records back until a slice is full, so a stream needs small slices."""
    return f"--min-slice-size 1 --slice-size {blocks} --max-slice-size {blocks} --fec 1x{parity}/{blocks}"


_CLEAN = Job(
    ours=("idnc", "idnc-keyed"),
    peers=(
        f"{_NORM_NO_PARITY} {_NORM_DEEP}",
        f"{_UFTP_FLAT_OUT} -b 1440; -c 262144",
        f"udpcast:--slice-size 1024{_AMPLE_BUFFER}",
    ),
    receivers=2,
    mbit=0,
    mb=400,
    loss=(0, 0),
)
_LOSSY = Job(
    ours=("idnc", "idnc-auto"),
    peers=(
        f"{_NORM_50} grtt_ms=2 block=200 parity=54 unasked=24",
        _UFTP_NEAR,
        f"{_UDPCAST_50} --fec 1x28/128",
    ),
)

_RIST = "rist:reorder-buffer=2 congestion-control=0 rtt-min=20 rtt-max=20"
_HARD = Job(
    peers=(_RIST,),
    missing=dict.fromkeys(("norm", "uftp", "udpcast"), "it has no deadline"),
    mbit=10,
    records_per_s=500,
    rtt_ms=20,
    latency_ms=120,
)

RACE = {
    "clean": _CLEAN,
    "jumbo": replace(
        _CLEAN,
        ours=("idnc",),
        peers=(
            f"{_NORM_NO_PARITY} segment=8900 mbit=4000 {_NORM_DEEP}",
            f"{_UFTP_FLAT_OUT} -b 8800; -c 262144",
            # Its manual gives 1,456 as the largest block, but it takes this one.
            f"udpcast:-b 8956{_AMPLE_BUFFER}",
        ),
        mtu=9000,
    ),
    "small-buffers": replace(
        _CLEAN,
        ours=("idnc",),
        peers=(f"{_NORM_NO_PARITY} mbit=900 {_NORM_DEEP}", f"{_UFTP_FLAT_OUT} -b 1440; -c 131072", "udpcast"),
        has_stock_buffers=True,
    ),
    "office": Job(
        peers=(
            f"norm:parity=4 grtt_ms=2 mbit=800 {_NORM_DEEP}",
            f"{_UFTP_FLAT_OUT} -b 1440; -c 262144",
            f"udpcast:--slice-size 400{_AMPLE_BUFFER}",
        ),
        receivers=4,
        mbit=0,
        mb=150,
        loss=(0.01, 0.01),
    ),
    "room": Job(
        ours=("idnc-auto",),
        peers=(
            "norm:grtt_ms=20 block=128 parity=16 unasked=8",
            "uftp:-b 1440 -r 0.05:0.05:1",
            f"udpcast:--max-bitrate 19750k --fec 8x12/128{_AMPLE_BUFFER}",
        ),
        receivers=100,
        mbit=20,
        mb=10,
        loss=(0.02, 0.02),
    ),
    "lossy": _LOSSY,
    "far": Job(
        peers=(
            f"{_NORM_50} grtt_ms=22 backoff=0 block=200 parity=54 unasked=34",
            f"{_UFTP_50} -r 0.022:0.022:1",
            f"{_UDPCAST_50} --fec 8x26/128{_AMPLE_BUFFER}",
        ),
        mb=20,
        rtt_ms=20,
    ),
    "crowd": Job(
        peers=(
            f"{_NORM_10} grtt_ms=10 block=200 parity=54 unasked=30 buffer_mb=8; buffer_mb=8",
            f"{_UFTP_10} -r 0.005:0.005:1",
            f"{_UDPCAST_10} --fec 1x28/128",
        ),
        receivers=30,
        mbit=10,
        mb=8,
    ),
    # On a lightly loaded link NORM can buy delay with parity. It runs once with about two bytes on the wire for
    # each of payload, and once with four or five.
    "light-stream": Job(
        peers=(
            "norm:grtt_ms=21 backoff=0 block=3 unasked=3",
            "norm:grtt_ms=22 backoff=0 block=1 parity=8 unasked=4",
            f"udpcast:{_udpcast_stream(32, 12)}",
        ),
        missing=_NO_PIPES,
        records_per_s=500,
        rtt_ms=20,
    ),
    "idle-stream": Job(
        peers=(
            "norm:grtt_ms=0.3 backoff=0 block=1 parity=4 unasked=1",
            "norm:grtt_ms=1 backoff=0 block=1 parity=4 unasked=3",
            f"udpcast:{_udpcast_stream(8, 6)}",
        ),
        missing=_NO_PIPES,
        records_per_s=500,
    ),
    "busy-stream": Job(
        peers=(
            f"{_NORM_10} grtt_ms=0.5 backoff=0 block=6 unasked=1",
            f"{_UDPCAST_10} {_udpcast_stream(16, 4)}",
        ),
        missing=_NO_PIPES,
        mbit=10,
        records_per_s=620,
    ),
    "tight": replace(_HARD, receivers=4, loss=(0.05, 0.05), latency_ms=60),
    "hard": _HARD,
    "blackout": replace(_HARD, blackout_s=2),
}

_OTHER = replace(_LOSSY, ours=("idnc-auto",), mb=20)
_NORM_HEAVY = f"{_NORM_50} grtt_ms=5 backoff=0 block=150 parity=100 unasked=56"

JOBS = RACE | {
    "light-loss": replace(
        _OTHER,
        peers=(
            f"{_NORM_50} grtt_ms=2 block=200 parity=32 unasked=6",
            _UFTP_NEAR,
            f"{_UDPCAST_50} --fec 4x8/128",
        ),
        loss=(0.02, 0.02),
    ),
    "heavy-loss": replace(
        _OTHER, peers=(_NORM_HEAVY, _UFTP_NEAR, f"{_UDPCAST_50} --fec 4x32/64"), loss=(0.25, 0.25)
    ),
    "bursts": replace(_OTHER, burst=10),
    "lossy-feedback": replace(
        _OTHER,
        peers=(
            f"{_NORM_50} grtt_ms=2 block=200 parity=54 unasked=30",
            _UFTP_NEAR,
            f"{_UDPCAST_50} --fec 8x26/128",
        ),
        feedback_loss=0.2,
    ),
    "unequal": replace(
        _OTHER, peers=(_NORM_HEAVY, _UFTP_NEAR, f"{_UDPCAST_50} --fec 2x38/64"), loss=(0.01, 0.3)
    ),
    "hall": Job(
        ours=("idnc-auto",),
        missing=dict.fromkeys(
            ("norm", "uftp", "udpcast"), "this job only checks that idnc serves so many, and room is the race"
        ),
        receivers=200,
        mbit=20,
        mb=5,
        loss=(0.02, 0.02),
        limit_s=300,
    ),
}

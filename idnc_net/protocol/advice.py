"""The cause and the next step, in words, for the reasons that the protocol gives as codes."""

from typing import NamedTuple

from idnc_net.protocol.wire.limits import MAX_RECEIVERS
from idnc_net.protocol.wire.messages import Bye, Ending, Reason
from idnc_net.text import printable


class Obstacle(NamedTuple):
    """Something on this host that would explain why no peer is heard. The driver finds it."""

    advice: str
    is_seen: bool
    """It is known to be at work, and is not merely possible."""


KEY_ADVICE = {
    "wrong key": "it uses a different key: copy one key file to every host",
    "keyed": "it uses a key and this side has none: give --key-file here too",
    "keyless": "it uses no key and this side has one: give --key-file there too",
    "other version": "it speaks another version of the protocol: install the same release on every host",
}

BUFFER_ADVICE = "raise the limit on the receivers, on Linux with `sysctl -w net.core.rmem_max=4194304`"

REFUSALS = {
    Reason.NONE: "the sender turned this receiver away: see its log",
    Reason.LATE: "the pipe had begun and cannot be replayed: start receivers first, or join from now on with --live",
    Reason.UNHEARD: "the sender dropped this receiver, because its feedback stopped arriving: check the way back",
    Reason.SLOW: "the sender dropped this receiver, which held the others below --min-rate",
    Reason.BLACK_HOLE: "only small datagrams arrive here, and large ones vanish: check the MTU along the path",
    Reason.FULL: f"the sender has its limit of {MAX_RECEIVERS} receivers: try again later",
}

NO_TREES = "a receiver of idnc-net 0.1.0 cannot take a directory or several files: upgrade that receiver"

NO_FRAMES = (
    "a receiver of idnc-net 0.1.0 cannot take messages or a stream with a latency: upgrade that receiver"
)

WRONG_DATA = "so the data is wrong: send it again, with a key if the network is not yours"

FORGETFUL_SWITCH = (
    "multicast stopped, and came back when the group was joined again: a switch that snoops IGMP or MLD seems to "
    "have forgotten the membership; turn on a querier in that network"
)


def parting_cause(bye: Bye) -> str:
    """Why a receiver fails whose sender says goodbye too soon."""
    causes = {
        Ending.FINISHED: "the sender finished without this receiver: see its log",
        Ending.FAILED: f"the sender failed: {printable(bye.cause)}",
        Ending.STOPPED: printable(bye.cause),
    }
    return causes[bye.ending]


def gaps_cause(skipped: int, was_cut_off: bool) -> str:
    if was_cut_off:
        return (
            "the stream has gaps, since it broke off and was joined again: how much is missing is not known"
        )
    return f"the stream has gaps, since {skipped:,} of its packets could not arrive within the latency"

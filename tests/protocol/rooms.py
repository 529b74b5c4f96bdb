"""Ready-made rooms for the virtual-time tests."""

from dataclasses import replace
from random import Random

from idnc_net.lab.virtual.room import LAN, Room
from idnc_net.protocol.wire.codec import read_header

PACKET = 1375


def random_bytes(size, seed=0):
    return Random(seed).randbytes(size)


def lossy(loss, **more):
    return replace(LAN, loss=loss, **more)


def make_room(size, links, back=LAN, seed=0, receiver=None, **sender):
    """A sender that expects one receiver on each link."""
    room = Room(seed)
    room.add_sender(random_bytes(size, seed), **{"receivers": len(links), **sender})
    for link in links:
        room.add_receiver(link, back, **(receiver or {}))
    return room


def finish(room, until_s=120):
    """Run to the end, which must be a success for all. Returns the sender's result."""
    assert room.run(until_s)
    for host in room.receivers:
        assert host.machine.result().status == 0, host.machine.result().cause
        assert host.output == room.senders[0].data
    result = room.senders[0].machine.result()
    assert result.status == 0, result.verdict
    return result


def drop(wire, wanted, times=1):
    """Lose the first datagrams for which `wanted(header, datagram)` holds. Returns the list of those lost."""
    lost = []

    def passes(datagram):
        if len(lost) < times and wanted(read_header(datagram), datagram):
            lost.append(datagram)
            return False
        return True

    wire.filter = passes
    return lost


def record(wire):
    seen = []
    wire.filter = lambda datagram: seen.append(datagram) or True
    return seen

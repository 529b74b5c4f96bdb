"""Sharing by itself, on one link in virtual time."""

from functools import partial

import pytest

from idnc_net.lab.virtual.network import Clock, Impairment, Wire
from idnc_net.lab.virtual.tcp import TcpFlow
from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Sent
from idnc_net.protocol.rate.path import Path
from idnc_net.protocol.rate.sharing import Sharing

LINK_BPS, RTT_S, START_S = 10e6, 0.002, 4.0


class Link:
    """From `START_S` on it is sent packets at the sharing's rate, and reports on every fourth."""

    def __init__(self, queue_s, guess):
        self.clock, self.path = Clock(), Path()
        self.wire = Wire(self.clock, Impairment(rate_bps=LINK_BPS, queue_s=queue_s), seed=1)
        self.tcp = TcpFlow(self.clock, self.wire, RTT_S)
        self.offered = self.received = 0
        first = Arrival(START_S - 0.01, RTT_S + PACKET_BITS / LINK_BPS, 0, 0, 0, 0, 0, 0)
        self.path.observe(first, 0.003, is_steady=False)
        self.sharing = Sharing(self.path, first, guess * LINK_BPS, START_S)
        self.clock.at(START_S, self.send)

    def run(self, seconds):
        self.clock.run(START_S + seconds, lambda: self.sharing.is_over)
        return self.clock.now - START_S

    def send(self):
        now, self.offered = self.clock.now, self.offered + 1
        if (leaves_at := self.wire.enqueue(1514)) is not None:
            self.received += 1
            totals = self.offered, self.received, self.offered - self.received
            if self.received % 4 == 0:
                arrival = Arrival(now, leaves_at + RTT_S - now, 1514 * self.offered, now, 0, *totals)
                self.clock.at(leaves_at + RTT_S, partial(self.report, arrival))
        rate_bps = self.sharing.rate_bps(Sent(now, self.offered, 1514 * self.offered))
        self.clock.at(now + PACKET_BITS / rate_bps, self.send)

    def report(self, arrival):
        self.path.observe(arrival, 0.003, is_steady=False)
        self.sharing.observe(arrival, self.clock.now)


@pytest.mark.parametrize("queue_s", [0.1, 0.4])
def test_it_measures_the_link_from_behind_another_flows_queue(queue_s):
    link = Link(queue_s, guess=0.25)
    link.tcp.start()
    assert link.run(5) == 5
    assert link.sharing.capacity_bps == pytest.approx(LINK_BPS, rel=0.25)


def test_it_stays_beside_a_flow_in_a_buffer_of_eight_packets():
    link = Link(queue_s=0.01, guess=1)
    link.tcp.start()
    assert link.run(5) == 5 and link.sharing.is_certain


def test_it_soon_leaves_an_empty_link():
    link = Link(queue_s=0.1, guess=1)
    assert link.run(5) < 0.5
    assert link.sharing.capacity_bps == LINK_BPS and not link.sharing.is_certain


def test_it_leaves_after_the_other_flow_has():
    link = Link(queue_s=0.05, guess=1)
    link.tcp.start()
    link.run(2)
    link.tcp.start = lambda: None
    assert 4 < link.run(10) < 5


def test_it_knows_its_own_queue_on_a_link_that_has_slowed():
    link = Link(queue_s=0.05, guess=2)
    assert link.run(5) < 1
    assert link.sharing.capacity_bps == pytest.approx(LINK_BPS, rel=0.1)

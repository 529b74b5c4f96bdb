"""Live streams: spares, messages, and the latency."""

from dataclasses import replace
from functools import partial
from random import Random
from statistics import mean, median

import pytest

from idnc_net.lab.virtual.network import Impairment
from idnc_net.lab.virtual.room import LAN, Room
from idnc_net.protocol.results import Outcome
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.messages import Framing
from tests.protocol.rooms import drop, finish, lossy, random_bytes

RECORD, START_S = 1316, 1.0


class Show:
    """Numbered records at a steady pace. The round trip is on the sender's link."""

    def __init__(self, losses, latency_s=None, seconds=4, pace=500, rtt_s=0.02, link_bps=50e6, **sender):
        self.room, self.pace, self.count = Room(3), pace, round(seconds * pace)
        data = b"".join(number.to_bytes(4) * (RECORD // 4) for number in range(self.count))
        framing = Framing(True, latency_s) if latency_s else None
        link = Impairment(rate_bps=link_bps, queue_s=0.03, delay_s=rtt_s / 2)
        sender = {"receivers": len(losses), "framing": framing, **sender}
        self.sender = self.room.add_sender(data, pipe=True, link=link, **sender)
        self.sender.written, self._back, self.delays = 0, Impairment(delay_s=rtt_s / 2), {}
        self.viewers = [self.add_viewer(loss) for loss in losses]
        for number in range(self.count):
            self.room.clock.at(START_S + number / pace, partial(self.sender.write, RECORD))

    def add_viewer(self, loss, **options):
        host = self.room.add_receiver(lossy(loss), self._back, **{"is_file": False, "live": True, **options})
        self.delays[host], host.on_output = {}, partial(self._note, host)
        return host

    def _note(self, host):
        for at in range(len(self.delays[host]) * RECORD, len(host.output) - RECORD + 1, RECORD):
            number = int.from_bytes(host.output[at : at + 4])
            assert host.output[at : at + RECORD] == number.to_bytes(4) * (RECORD // 4)
            assert number > next(reversed(self.delays[host]), -1)
            self.delays[host][number] = self.room.clock.now - START_S - number / self.pace

    def at(self, time, action, *arguments):
        self.room.clock.at(START_S + time, partial(action, *arguments))

    def run(self):
        assert self.room.run(120)
        self.result = self.sender.machine.result()
        self.wire = self.result.wire_bytes / RECORD / self.count
        return self

    def missed(self, viewers):
        return 1 - mean(len(self.delays[host]) for host in viewers) / self.count

    def settled_delays(self, viewers):
        return sorted(
            delay for host in viewers for number, delay in self.delays[host].items() if number > 500
        )

    def p99_s(self, viewers):
        return (delays := self.settled_delays(viewers))[len(delays) * 99 // 100]


def test_spares_mend_a_light_stream_a_round_trip_sooner():
    show = Show([0.1] * 8, seconds=3)
    show.run()
    assert show.result.status == 0 and show.wire < 2.19
    assert mean(show.settled_delays(show.viewers)) < 0.0112 and show.p99_s(show.viewers) < 0.0175


@pytest.mark.parametrize(
    ("loss", "rtt_s", "rate_bps", "spares"),
    [
        (0, 0.02, 50e6, 0),
        (0.02, 0.02, 50e6, 0.25),
        (0.02, 0.0004, 50e6, 0),
        (0.1, 0.0004, 50e6, 1),
        (0.1, 0.02, 9e6, 0),
    ],
    ids=["clean", "light loss", "feedback is as quick", "heavy loss", "busy link"],
)
def test_spares_follow_the_loss_the_round_trip_and_the_idle_capacity(loss, rtt_s, rate_bps, spares):
    show, records = Show([loss] * 2, rtt_s=rtt_s, rate_bps=rate_bps), []
    show.sender.trace = records.append
    show.run()
    sent = sum(record.get("targets") == {} and record["t"] > START_S + 2 for record in records)
    assert sent / 1000 == pytest.approx(spares, abs=0.1 if spares else 0.01)


@pytest.mark.parametrize(("rtt_s", "packets"), [(0.0004, 1), (0.005, 4)])
def test_a_spare_is_a_copy_only_where_a_round_trip_takes_no_time(rtt_s, packets):
    show, records = Show([0.1] * 2, seconds=2, rtt_s=rtt_s), []
    show.sender.trace = records.append
    show.run()
    assert median(len(record["packets"]) for record in records if record.get("targets") == {}) == packets


def test_a_tight_latency_is_kept_with_few_bytes():
    show = Show([0.05] * 4, latency_s=0.06, link_bps=10e6).run()
    assert show.missed(show.viewers) <= 0.001 and show.wire < 1.32 and show.p99_s(show.viewers) < 0.071


def test_a_viewer_that_is_cut_off_harms_nobody_and_goes_on_at_the_live_edge():
    show = Show([0.1] * 5, latency_s=0.12, seconds=4, link_bps=10e6)
    cut, *others = show.viewers
    show.at(1, setattr, cut.inward, "up", False), show.at(2.33, setattr, cut.inward, "up", True)
    show.run()
    assert show.missed(others) <= 0.0005 and show.missed([cut]) == pytest.approx(0.32, abs=0.015)
    assert max(show.delays[cut].values()) < 0.15  # the latency, the path, and its queue
    own, (told,) = cut.machine.result(), [r for r in show.result.receivers if r.name == "host1"]
    assert (own.outcome, own.status, own.sha256, show.result.status) == (Outcome.GAPS, 4, None, 4)
    assert told.skipped == own.skipped == show.count - len(show.delays[cut]) and told.repaired > 100
    assert told.delay_s == pytest.approx(mean(list(show.delays[cut].values())[-500:]), abs=0.006)


@pytest.mark.parametrize("trouble", ["stalls", "output blocks", "dies", "loses most", "has a slow port"])
def test_no_viewer_can_delay_another(trouble):
    show = Show([0.05] * 3, latency_s=0.1, link_bps=10e6)
    bad, *others = show.viewers
    actions = {
        "stalls": partial(bad.stall, 2),
        "output blocks": partial(setattr, bad, "sink_busy_until", START_S + 3),
        "dies": bad.kill,
        "loses most": partial(bad.inward.impair, lossy(0.8)),
        "has a slow port": partial(bad.inward.impair, replace(LAN, rate_bps=1e6, queue_s=0.5)),
    }
    show.at(1, actions[trouble])
    show.run()
    assert show.missed(others) == 0 and show.p99_s(others) < 0.08
    assert trouble == "has a slow port" or max(show.delays[bad].values()) < 0.17
    assert not show.sender.said("faster than the path")


def test_one_that_is_cut_off_for_longer_than_the_timeout_and_a_whole_window_rejoins():
    show = Show([0.02], latency_s=0.1, seconds=14, pace=100, timeout_s=3)
    show.at(1, show.viewers[0].unplug, 11)
    show.run()
    assert show.missed(show.viewers) < 12 / 14 and show.viewers[0].machine.result().status == 4
    assert show.result.passes == 2 and [r.outcome for r in show.result.receivers] == [Outcome.GAPS]


def test_a_viewer_leaps_over_more_than_a_window():
    show = Show([0], latency_s=0.1, seconds=2.2, pace=10_000, link_bps=1e9)
    (
        show.at(0.2, setattr, show.viewers[0].inward, "up", False),
        show.at(2, setattr, show.viewers[0].inward, "up", True),
    )
    assert show.run().missed(show.viewers) == pytest.approx(1.8 / 2.2, abs=0.02)


def test_viewers_come_and_go_and_an_endless_source_runs_with_none():
    show = Show([], latency_s=0.1, seconds=5, is_endless=True)
    show.sender.settings = replace(show.sender.settings, receivers=None)
    first, second = show.add_viewer(0.05, start_s=START_S + 1), show.add_viewer(0.05, start_s=START_S + 3)
    show.at(2, lambda: first.machine.stop(show.room.clock.now))
    recorder = show.add_viewer(0, start_s=START_S, live=False, writes_file=True, timeout_s=3)
    show.run()
    assert [r.outcome for r in show.result.receivers] == [
        Outcome.LEFT,
        Outcome.VERIFIED,
    ] and not show.result.status
    assert (
        second.machine.result().live
        and show.sender.data.endswith(second.output)
        and len(show.delays[second]) > 850
    )
    assert "give --live" in recorder.machine.result().cause and not recorder.output


def test_a_viewer_goes_on_with_a_restarted_sender():
    show = Show([0.02], latency_s=0.1, seconds=5, is_endless=True)
    show.at(1, show.sender.kill)
    show.viewers[0].on_output = None
    show.room.start(show.sender, START_S + 1.5)
    show.run()
    assert show.viewers[0].said("has restarted") and show.viewers[0].machine.result().status == 4
    assert "is not known" in show.viewers[0].machine.result().cause


def test_a_lost_end_is_skipped_too():
    show = Show([0], latency_s=0.05, seconds=0.1)
    drop(
        show.viewers[0].inward, lambda header, _: header.kind == Kind.DATA and header.subject == 49, times=99
    )
    assert show.run().viewers[0].machine.result().skipped == 1 and show.sender.ended_at < START_S + 0.5


def test_the_senders_clock_may_be_anywhere_and_drift():
    show = Show([0.05], latency_s=0.1, seconds=30, pace=50)
    show.room.run(0)
    stream = show.sender.machine.scheduler.stream
    stream._began -= (1 << 32) / 1e6 - 10  # so that the stamps wrap
    for second in range(30):
        show.at(second, lambda: setattr(stream, "_began", stream._began + 0.01))
    assert show.run().missed(show.viewers) < 0.01


@pytest.mark.parametrize(
    ("how", "warning"),
    [
        ({"rtt_s": 0.15}, "shorter than the path allows"),
        ({"link_bps": 4e6}, "faster than the path"),
        ({"rate_bps": 4e6}, "faster than the path"),
        ({"loss": 0.62}, "loses more than can be repaired"),
        ({}, None),
    ],
)
def test_warnings(how, warning):
    show = Show([how.pop("loss", 0.03)] * 2, latency_s=0.1, seconds=5.5, **how).run()
    said = [
        notice.message
        for notice in show.sender.notices
        if notice.level == "warning" and "gaps" not in notice.message
    ]
    assert all(warning in message for message in said) and bool(said) == bool(warning)
    assert show.missed(show.viewers) < 0.36 and show.p99_s(show.viewers) < 0.22


@pytest.mark.parametrize("latency_s", [None, 0.03])
def test_messages_keep_their_boundaries_and_arrive_whole_or_not_at_all(latency_s):
    random, room, got = Random(1), Room(), []
    sizes = [random.choice([0, 1, 1369, 1370, 1371, 1472, 20_000, 65_535]) for _ in range(150)] + [1]
    data = random_bytes(sum(sizes))
    sender = room.add_sender(data, pipe=True, receivers=1, framing=Framing(True, latency_s))
    host = room.add_receiver(lossy(0.3, delay_s=0.005), is_file=False)
    sender.written, host.on_output, sent, at = 0, lambda: got.append(bytes(host.latest_chunk)), [], 0
    for number, size in enumerate(sizes):
        room.clock.at(1 + number / 50, partial(sender.write, size))
        sent.append(data[at : (at := at + size)])
    if latency_s is None:
        finish(room)
        assert got == sent
    else:
        room.run()
        remaining = iter(sent)
        assert 60 < len(got) < len(sent) and all(message in remaining for message in got)


def test_a_receiver_of_the_first_release_is_turned_away_with_the_reason():
    show = Show([0, 0], latency_s=0.1, seconds=0.1)
    show.viewers[0].settings = replace(show.viewers[0].settings, reads_records=False)
    assert "cannot take messages" in show.run().viewers[0].machine.result().cause
    assert (show.viewers[1].machine.result().status, show.result.status) == (0, 3)


@pytest.mark.parametrize("latency_s", [None, 0.12])
def test_a_lossy_viewer_never_takes_a_stream_for_bulk_and_leaves_its_socket_unread(latency_s):
    show, rests = Show([0.2] * 8, latency_s, rtt_s=0.0004), []

    def watch(host, take):
        host._take = lambda arrivals: rests.append(take(arrivals)) or rests[-1]

    for host in show.viewers:
        show.at(0.5, watch, host, host._take)
    show.run()
    assert len(rests) > 10_000 and not any(rests)

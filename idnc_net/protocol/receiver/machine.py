"""The receiver's state machine: find a transfer, follow its sender's orders, verify, confirm.

The driver calls `handle` with datagrams and `read` while its sink has room, and after either, or at `due`,
`poll` for the feedback to send. It carries out `events` before it reads again. states.py lists the states.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from math import inf

from idnc_net.errors import IdncError
from idnc_net.protocol.advice import REFUSALS, Obstacle, gaps_cause, parting_cause
from idnc_net.protocol.blocks.assembler import Stock
from idnc_net.protocol.events import (
    Abandon,
    Address,
    Commit,
    Notice,
    Prepare,
    ReceiverEvent,
)
from idnc_net.protocol.receiver.choice import Choice, Step
from idnc_net.protocol.receiver.delivery import Delivery
from idnc_net.protocol.receiver.discovery import Discovery
from idnc_net.protocol.receiver.drops import Drops
from idnc_net.protocol.receiver.link import Link, Presence
from idnc_net.protocol.receiver.reception import Reception
from idnc_net.protocol.receiver.states import TRANSITIONS, State
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.summary import Facts, summarize
from idnc_net.protocol.receiver.tether import Tether
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.receiver.voice import Voice, status_of
from idnc_net.protocol.results import Outcome, ReceiveResult
from idnc_net.protocol.rivals import KINDS, Rivals
from idnc_net.protocol.settings import DEFAULT_TIMEOUT_S, ReceiverSettings
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.buffers import Batch, Landing
from idnc_net.protocol.wire.codec import Header, read_header
from idnc_net.protocol.wire.messages import (
    Bye,
    Ending,
    Malformed,
    Order,
    Orders,
    Phase,
    Probe,
    Reason,
    Sizer,
    Status,
    Verdict,
)
from idnc_net.text import printable

_TICK_S, _SLOW_TICK_S = 0.1, 0.25
_RESTART_AFTER_S = 1.0  # of silence, before a restarted sender is looked for
_APPEAL_S = 3.0  # for which a receiver that was dropped as unheard tries to be heard again
_FAREWELL_S = 1.0  # for which a failure is repeated to the sender
_GOODBYES = 3  # nothing confirms them, and a sender that misses all waits out its timeout
_OVER = (State.PARTING, State.DONE)


class Receiver:
    def __init__(self, settings: ReceiverSettings, receiver: int, now: float) -> None:
        """`receiver` is 64 random bits. With a key, it must never be used twice."""
        self.events: deque[ReceiverEvent] = deque()
        self.state, self.done = State.SEARCHING, False
        self.link: Link | None = None
        """Set from the end of SEARCHING on."""
        self._settings, self._voice = settings, Voice(receiver, now)
        self._timeout_s = settings.timeout_s or DEFAULT_TIMEOUT_S
        self.drops = Drops(settings.datagram_bytes)
        self._discovery = Discovery(settings, receiver, self.events.append, now)
        self.tether = Tether(settings, self._voice, self.events.append, now)
        self._unsent: list[tuple[bytes, Address]] = []
        rivals = Rivals(
            settings.key, receiver + 1, lambda *what: self._unsent.append(what), self.events.append
        )
        self._choice = Choice(self._settings, rivals, now)
        self._delivery: Delivery | None = None
        """Set once the output is open."""
        self._current: Reception | None = None
        """Its pass, while it is RECEIVING or COMMITTING."""
        self._ending, self._cause = Phase.FAILED, ""
        """These count from PARTING on."""
        self._began = self._now = self._tick_at = self._give_up_at = now
        self._early_s = 0.0

    @property
    def due(self) -> float:
        if current := self._current:
            return min(
                self._tick_at,
                self.tether.due,
                current.reporter.due,
                current.playout.due if current.playout else inf,
            )
        is_speaking = self.state in (State.WAITING, State.PARTING)
        return min(self._tick_at, self.tether.due, self._voice.status_at if is_speaking else inf)

    @property
    def has_output(self) -> bool:
        """Otherwise neither `read` nor `release` has anything to do."""
        return (current := self._current) is not None and current.intake.next != current.finished_at

    @property
    def settled_transfer(self) -> int | None:
        """The transfer, unless it ended in a way that joining it again could mend."""
        return self.link.codec.transfer if self.link and self.link.presence is not Presence.CUT_OFF else None

    @property
    def _output(self) -> Output | BlockOutput:
        return self._delivery.output if self._delivery else Output()

    @property
    def _reception(self) -> Reception | None:
        """Of the latest pass."""
        return self._delivery.reception if self._delivery else None

    @property
    def _has_written(self) -> bool:
        return self._delivery is not None and self._delivery.output.has_grown

    def landing(self) -> Landing | None:
        """Where the socket may put the payloads of the next batch."""
        current = self._current
        return current.landing() if current and not self._settings.key else None

    def handle(self, batch: Batch, address: Address, arrived: float, is_unicast: bool = False) -> float:
        """Returns how long the driver may leave its socket unread."""
        link, tether = self.link, self.tether
        for item in link.codec.split(batch) if link else batch.datagrams():
            try:
                if isinstance(item, bytes):
                    self._on_datagram(item, address, arrived, is_unicast)
                    continue
                if tether.codec and not is_unicast:
                    tether.heard_multicast(arrived)
                if (current := self._current) and link and link is self.link:
                    current.take_in(item, arrived)
                    link.heard_at = arrived
            except Malformed as error:
                reason = self.drops.count(error.reason, item, may_hear_twice=tether.codec is not None)
                if self.link is None and not self._settings.senders:
                    self._discovery.refused(reason, address)
        return current.reporter.rest_s(arrived) if (current := self._current) else 0.0

    def read(self, now: float) -> memoryview | None:
        """The next bytes in order, if there are any. They lie in the ring, and stay valid until `release`."""
        if self.state is not State.RECEIVING or self._delivery is None:
            return None
        try:
            chunk = self._delivery.read(now)
        except IdncError as error:
            self.fail(str(error), now)
            return None
        if self._delivery.is_complete:
            self._commit()
        return chunk

    def release(self, borrowed_bytes: int = 0, is_full: bool = False) -> None:
        """The sink has finished with all that was read, except the last so many bytes. A full one wakes the driver."""
        if self._current:
            self._current.release(borrowed_bytes, is_full)

    def resize(self, datagram_bytes: int, buffer_bytes: int, buffer_packets: int, now: float) -> None:
        """The driver has new sockets, whose interface and buffer take so much."""
        self._settings = replace(
            self._settings,
            datagram_bytes=datagram_bytes,
            buffer_bytes=buffer_bytes,
            buffer_packets=buffer_packets,
        )
        self._choice.listening_since = now

    def note_overflow(self, dropped: int) -> None:
        """The datagrams that a small socket has dropped since the last call."""
        if self._current:
            self._current.reporter.note_overflow(dropped)

    def explain(self, obstacle: Obstacle | None) -> None:
        self._discovery.obstacle = obstacle

    def prepared(self, output: Output | BlockOutput, now: float) -> None:
        if self._choice.is_made:
            self._delivery = Delivery(output, self.events.append)
            self._voice.speak_up(now)

    def stock_taken(self, stock: Stock, now: float) -> None:
        delivery, link = self._delivery, self.link
        if not (delivery and link) or self._is_settled:
            return
        try:
            is_news = delivery.take_stock(stock, is_in_pass=self.state is State.RECEIVING)
        except IdncError as error:
            self.fail(str(error), now)
            return
        if delivery.is_complete:
            self._commit()
        elif is_news:
            self._enter(State.WAITING)
            self._voice.speak_up(now)
            if link.bye:
                self._on_bye(link, link.bye, now)

    def committed(self, now: float) -> None:
        skipped = self._output.skipped
        self._end(Phase.VERIFIED, gaps_cause(skipped, self._output.was_cut_off) if skipped else "", now)

    def fail(self, cause: str, now: float) -> None:
        self._end(Phase.FAILED, cause, now)

    def stop(self, now: float) -> None:
        if self._ending is Phase.VERIFIED:
            self._give_up_at = min(self._give_up_at, now + _FAREWELL_S / 4)
        self._end(Phase.LEFT, "the receiver was stopped", now)

    def poll(self, now: float) -> list[tuple[bytes, Address]]:
        if now >= self._tick_at - self._early_s:
            self._tick(now)
        link, feedback, self._unsent = self.link, self._unsent, []
        if self.tether.due < inf and not self.done:
            feedback += self.tether.poll(link, now)
        for candidate in (
            () if not self._discovery.candidates or self.state in _OVER else self._discovery.knocks()
        ):
            feedback.append(
                (self._voice.pack(candidate.codec, self._status(0, Phase.KNOCKING)), candidate.address)
            )
        if link is None or self.done:
            return feedback
        if current := self._current:
            reporter = current.reporter
            if now - reporter.reported_at >= link.heartbeat_s or reporter.is_due(now):
                feedback.append((self._voice.pack(link.codec, current.report(now)), link.address))
        elif now >= self._voice.status_at:
            is_parting = self.state is State.PARTING
            self._voice.back_off(now, link.heartbeat_s, 1.2 if is_parting else 2)
            is_open = self._delivery and self._delivery.is_ready
            phase = Phase.READY if is_open and link.datagram_bytes else Phase.PREPARING
            status = self._status(link.order.number, self._ending if is_parting else phase)
            feedback.append((self._voice.pack(link.codec, status), link.address))
        return feedback

    def result(self, path: str | None = None) -> ReceiveResult:
        link, output, is_verified = self.link, self._output, self._ending is Phase.VERIFIED
        if self.state in _OVER:
            outcome = (
                (Outcome.GAPS if output.skipped else Outcome.VERIFIED) if is_verified else Outcome.FAILED
            )
        else:
            outcome = Outcome.RECEIVING if self._current else Outcome.WAITING if link else Outcome.JOINING
        seconds = self._now - self._began if self._reception else 0.0
        own = Facts(outcome, self._cause, seconds, self.drops.counts, self._settings.buffer_bytes, path)
        return summarize(link, output, self._reception, self.tether, own)

    def _enter(self, state: State) -> None:
        assert state in TRANSITIONS[self.state], f"{self.state} to {state}"
        self.state, self.done = state, state is State.DONE
        self._current = self._reception if state in (State.RECEIVING, State.COMMITTING) else None

    def _on_datagram(self, datagram: bytes, address: Address, now: float, is_unicast: bool) -> None:
        header, link, tether = read_header(datagram), self.link, self.tether
        if header.kind == Kind.OFFER:
            if not is_unicast:
                raise Malformed("other transfer")
            tether.on_offer(header, datagram, address, link, now)
            return
        if tether.due < inf:
            address = tether.screen(header, len(datagram), address, is_unicast, now)
        if header.kind in KINDS and not self._settings.senders:
            self._choice.rivals.hear(header, datagram, address, now)
        if link is None or header.transfer != link.codec.transfer or header.is_feedback:
            self._on_stranger(header, datagram, address, now)
            return
        message = link.codec.unpack(header, datagram)
        if isinstance(message, tuple):
            if current := self._current:
                current.take_in(message, now)
                link.heard_at = now
            return
        link.accept(header.number, address, now)
        match message:
            case Probe() if current := self._current:
                current.on_probe(message, now)
            case Orders(orders):
                for order in orders:
                    if order.receiver == self._voice.id and order.number > link.order.number:
                        self._obey(link, order, now)
                    elif (
                        order.number == link.order.number
                        and self._delivery
                        and self._delivery.hear_again(order)
                    ):
                        self._voice.speak_up(now)
            case Sizer() if not link.datagram_bytes:
                link.measure(message)
                if link.datagram_bytes:
                    self._voice.speak_up(now)
            case Bye() if not (message.is_for_plain and self._settings.reads_records):
                self._on_bye(link, message, now)

    def _on_stranger(self, header: Header, datagram: bytes, address: Address, now: float) -> None:
        old = self.link
        is_orphan = old is None or (old.can_resume and now - old.heard_at > _RESTART_AFTER_S)
        if self._is_settled or not is_orphan or header.kind not in (Kind.ANNOUNCE, Kind.ORDERS):
            raise Malformed("other transfer")
        found = self._discovery.hear(header, datagram, address, now, old.announce if old else None)
        if found is None:
            return
        self.link = Link(*found, header.number, self._settings.datagram_bytes, now)
        fields = {"name": printable(self.link.announce.name), "sender": address.host}
        self.events.append(Notice("info", "the sender has restarted" if old else "joined", fields))
        self.tether.follow(self.link, now)
        self._obey(self.link, self.link.order, now)
        self._choice.rivals.side_with(header.transfer, self.link.announce.name, now)
        if self.state is State.WAITING:
            self._choose(self.link, now)

    @property
    def _is_settled(self) -> bool:
        """Its copy is verified or has failed, and no order can change that."""
        return self.state is State.COMMITTING or self.state in _OVER

    def _obey(self, link: Link, order: Order, now: float) -> None:
        if self._is_settled:
            is_refusal = order.verdict is Verdict.REFUSED and order.reason is not Reason.UNHEARD
            if order.verdict is Verdict.DONE or is_refusal:
                self._on_last_word(link)
            return
        link.order, link.ordered_at = order, now
        self._enter(State.WAITING)
        if self._delivery:
            self._delivery.interrupt()
        if order.verdict is Verdict.WAIT:
            link.measure_afresh()
            self._voice.speak_up(now)
        elif order.verdict is Verdict.GO and self._delivery:
            self._go(link, self._delivery, now)
        elif order.reason is Reason.UNHEARD and link.can_resume:
            self._voice.speak_up(now)  # if that is heard, the sender takes it back for a further pass
        else:
            self._accept_refusal(link, now)

    def _commit(self) -> None:
        self._enter(State.COMMITTING)
        self.events.append(Commit())

    def _on_last_word(self, link: Link) -> None:
        if not link.is_over:
            link.presence = Presence.GONE
        if self.state is State.PARTING:
            self._enter(State.DONE)

    def _accept_refusal(self, link: Link, now: float) -> None:
        link.presence = Presence.CUT_OFF if link.order.reason is Reason.UNHEARD else Presence.GONE
        self.fail(REFUSALS[link.order.reason], now)

    def _go(self, link: Link, delivery: Delivery, now: float) -> None:
        self._began = self._began if delivery.reception else now
        try:
            delivery.begin(link, self._settings.buffer_packets, now)
        except IdncError as error:
            self.fail(str(error), now)
        else:
            self._enter(State.RECEIVING)

    def _on_bye(self, link: Link, bye: Bye, now: float) -> None:
        if self._is_settled or self._has_everything():
            link.bye = bye
            self._on_last_word(link)
        elif link.order.verdict is Verdict.REFUSED:
            self._accept_refusal(link, now)
        elif bye.ending is Ending.STOPPED and not self._has_written:
            link.presence = Presence.GONE
            self._start_over("the sender was stopped", now)
        elif bye.ending is Ending.STOPPED and link.announce.size is not None:
            if link.presence is not Presence.STOPPED:
                waiting = f"waiting {self._timeout_s:g} s for a restart"
                self.events.append(Notice("warning", f"the sender was stopped: {waiting}"))
            link.presence = Presence.STOPPED
        else:
            link.presence = Presence.GONE
            self.fail(parting_cause(bye), now)

    def _has_everything(self) -> bool:
        """Only the sink is still to be waited for."""
        return (current := self._current) is not None and current.has_everything

    def _tick(self, now: float) -> None:
        link = self.link
        tick_s = _SLOW_TICK_S if self.state in (State.SEARCHING, State.RECEIVING) else _TICK_S
        tick_s = min(tick_s, link.heartbeat_s / 2 if link else tick_s)
        # In a pass, datagrams that come in the second half of the wait spare it a wake-up.
        self._tick_at, self._early_s = now + tick_s, tick_s / 2 if self.state is State.RECEIVING else 0.0
        if self.state in _OVER:
            if self.state is State.PARTING and now >= self._give_up_at:
                self._enter(State.DONE)
            return
        self._now, self._discovery.direct_finding = now, self.tether.finding
        if link is None:
            if cause := self._discovery.keep_looking(now):
                self.fail(cause, now)
        elif not self._has_everything():
            self._watch(link, now)
            if self.link and not self._is_settled:
                self._choose(link, now)

    def _watch(self, link: Link, now: float) -> None:
        silent_s, is_free = now - link.heard_at, not self._has_written
        if is_free and silent_s > _RESTART_AFTER_S and self._choice.rivals.any_alive(now):
            self._start_over("the sender is silent, and another offers its name", now)
        elif silent_s > self._timeout_s and self._is_patient_viewer(link):
            if link.presence is not Presence.STOPPED:
                link.presence = Presence.STOPPED
                silent = f"the sender has been silent for {self._timeout_s:g} s"
                self.events.append(Notice("warning", f"{silent}: waiting for it to come back"))
        elif silent_s > self._timeout_s:
            was_stopped, link.presence = link.presence is Presence.STOPPED, Presence.CUT_OFF
            silent = f"the sender has been silent for {self._timeout_s:g} s: {self._discovery.why_silent}"
            # A timeout that was given bounds the wait for a sender too, and has been used up.
            if is_free and (self._settings.timeout_s is None or self._settings.patient):
                self._start_over(silent, now)
            else:
                self.fail("the sender was stopped, and not restarted" if was_stopped else silent, now)
        elif link.order.verdict is Verdict.REFUSED and now - link.ordered_at > _APPEAL_S:
            self._accept_refusal(link, now)
        elif link.is_black_hole(2 * self._timeout_s):
            self.fail(REFUSALS[Reason.BLACK_HOLE], now)
        elif self.state is State.WAITING and self._choice.is_made:
            self.events += link.reminders(now)

    def _is_patient_viewer(self, link: Link) -> bool:
        return (
            link.announce.may_skip
            and self._settings.live
            and self._settings.timeout_s is None
            and self._has_written
        )

    def _choose(self, link: Link, now: float) -> None:
        """Open the output once no other transfer of this name is in the way."""
        choice = self._choice
        match choice.decide(link, self._reception is not None, now):
            case Step.PREPARE:
                self.events.append(Prepare(link.announce))
            case Step.LEAVE:
                self._start_over(choice.why, now, choice.preferred)
            case Step.FAIL:
                self.fail(choice.why, now)
            case Step.WAIT if now < choice.sure_at:
                self._tick_at = min(self._tick_at, choice.sure_at)

    def _start_over(self, why: str, now: float, preferred: int | None = None) -> None:
        assert self.link
        if self.link.presence is Presence.RUNNING:
            leaving = replace(self._status(self.link.order.number, Phase.LEFT), cause=why)
            self._unsent += [(self._voice.pack(self.link.codec, leaving), self.link.address)] * _GOODBYES
        self.events += [Notice("warning", f"{why}: nothing was written, so waiting again"), Abandon()]
        self._enter(State.SEARCHING)
        self.link = self._delivery = None
        self._choice.is_made = False
        self._voice.change_id()
        self.tether.begin_again(now)
        self._discovery.begin_again(self._voice.id, why, preferred, now)

    def _end(self, phase: Phase, cause: str, now: float) -> None:
        if self.state not in _OVER:
            self._ending, self._cause, self._now = phase, cause, now
            self._give_up_at = now + (self._timeout_s if phase is Phase.VERIFIED else _FAREWELL_S)
            self._enter(State.DONE if self.link is None or self.link.is_over else State.PARTING)
            self._voice.speak_up(now)

    def _status(self, order: int, phase: Phase) -> Status:
        datagram_bytes = self.link.datagram_bytes if self.link else 0
        status = status_of(self._settings, self._output, order, phase, datagram_bytes, self._cause)
        return (
            replace(status, tally=self._reception.tally)
            if self._reception and phase > Phase.READY
            else status
        )

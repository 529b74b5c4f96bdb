"""The receiver's state machine: find a transfer, follow its sender's orders, verify, confirm.

The driver calls `handle` with datagrams and `read` while its sink has room, and after either, or at `due`,
`poll` for the feedback to send. It carries out `events` before it reads again. states.py lists the states.
"""

from __future__ import annotations

from collections import Counter, deque
from dataclasses import replace
from math import inf

from idnc_net.protocol.advice import REFUSALS, WRONG_DATA, Obstacle, gaps_cause, parting_cause
from idnc_net.protocol.blocks.assembler import Stock
from idnc_net.protocol.blocks.records import BadRecord
from idnc_net.protocol.events import (
    Abandon,
    Address,
    Begin,
    Commit,
    Discard,
    Notice,
    Prepare,
    ReceiverEvent,
    Rewind,
)
from idnc_net.protocol.receiver.choice import Choice, Step
from idnc_net.protocol.receiver.discovery import Discovery
from idnc_net.protocol.receiver.link import Link, Presence
from idnc_net.protocol.receiver.reception import Reception
from idnc_net.protocol.receiver.states import TRANSITIONS, State
from idnc_net.protocol.receiver.stock import BlockOutput
from idnc_net.protocol.receiver.summary import summarize
from idnc_net.protocol.receiver.tether import Tether
from idnc_net.protocol.receiver.verification import Output
from idnc_net.protocol.receiver.voice import Voice, status_of
from idnc_net.protocol.results import Outcome, ReceiveResult
from idnc_net.protocol.rivals import KINDS, Rivals
from idnc_net.protocol.settings import DEFAULT_TIMEOUT_S, ReceiverSettings
from idnc_net.protocol.wire.bodies import Kind
from idnc_net.protocol.wire.buffers import Batch, Landing, Run
from idnc_net.protocol.wire.codec import Header, read_header
from idnc_net.protocol.wire.messages import (
    Bye,
    Coded,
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

_TICK_S = 0.1
_RESTART_AFTER_S = 1.0  # of silence, before a restarted sender is looked for
_APPEAL_S = 3.0  # for which a receiver that was dropped as unheard tries to be heard again
_FAREWELL_S = 1.0  # for which a failure is repeated to the sender
_GOODBYES = 3  # nothing confirms them, and a sender that misses all waits out its timeout
_NOT_A_PREFIX = Notice("warning", "the partial copy is not of this source: starting over")
_DIFFERS = "the length or the hash differs from the sender's"
_OVER = (State.PARTING, State.DONE)


class Receiver:
    def __init__(self, settings: ReceiverSettings, receiver: int, now: float) -> None:
        """`receiver` is 64 random bits. With a key, it must never be used twice."""
        self.events: deque[ReceiverEvent] = deque()
        self.state = State.SEARCHING
        self.link: Link | None = None
        """Set from the end of SEARCHING on."""
        self._settings, self._voice = settings, Voice(receiver, now)
        self._timeout_s = settings.timeout_s or DEFAULT_TIMEOUT_S
        self._dropped: Counter[str] = Counter()
        self._discovery = Discovery(settings, receiver, self.events.append, now)
        self.tether = Tether(settings, self._voice, self.events.append, now)
        self._unsent: list[tuple[bytes, Address]] = []
        rivals = Rivals(
            settings.key, receiver + 1, lambda *what: self._unsent.append(what), self.events.append
        )
        self._choice = Choice(self._settings, rivals, now)
        self._output: Output | BlockOutput | None = None
        self._reception: Reception | None = None
        """Of the latest pass."""
        self._ending, self._cause = Phase.FAILED, ""
        """These count from PARTING on."""
        self._began = self._now = self._tick_at = self._give_up_at = now

    @property
    def done(self) -> bool:
        return self.state is State.DONE

    @property
    def due(self) -> float:
        due = min(self._tick_at, self.tether.due)
        if current := self._current:
            return min(due, current.due)
        return min(due, self._voice.status_at) if self.state in (State.WAITING, State.PARTING) else due

    @property
    def settled_transfer(self) -> int | None:
        """The transfer, unless it ended in a way that joining it again could mend."""
        return self.link.codec.transfer if self.link and self.link.presence is not Presence.CUT_OFF else None

    @property
    def _current(self) -> Reception | None:
        return self._reception if self.state in (State.RECEIVING, State.COMMITTING) else None

    @property
    def _has_written(self) -> bool:
        return self._output is not None and self._output.has_grown

    def landing(self) -> Landing | None:
        """Where the socket may put the payloads of the next batch."""
        current = self._current
        return current.landing() if current and not self._settings.key else None

    def handle(self, batch: Batch, address: Address, arrived: float, is_unicast: bool = False) -> None:
        link, tether = self.link, self.tether
        for item in link.codec.split(batch) if link else batch.datagrams():
            try:
                if isinstance(item, bytes):
                    self._on_datagram(item, address, arrived, is_unicast)
                else:
                    if tether.codec and not is_unicast:
                        tether.heard_multicast(arrived)
                    self._on_transmission(item, arrived)
            except Malformed as error:
                # While it moves between multicast and unicast, it hears much twice.
                self._dropped[error.reason] += error.reason != "stale" or tether.codec is None
                if self.link is None and not self._settings.senders:
                    self._discovery.refused(error.reason, address)

    def read(self, now: float) -> memoryview | None:
        """The next bytes in order, if there are any. They lie in the ring, and stay valid until `release`."""
        if self.state is not State.RECEIVING:
            return None
        reception, output, link = self._reception, self._output, self.link
        assert reception and output and link
        if isinstance(output, BlockOutput):
            if output.is_counting:
                return None
            while (chunk := reception.read(now)) is not None:
                if chunk:
                    return chunk
            if reception.reached_end or output.assembler.is_complete:
                self.events += output.count(reception.reached_end)
            return None
        try:
            while (chunk := reception.read(now)) is not None:
                if output.pass_on(chunk) or link.announce.framing:  # a message may be empty
                    if (length := link.announce.length) is None or output.offset <= length:
                        return chunk
                    self._reject("more arrived than the sender announced", now)
                    return None
        except BadRecord as error:
            self.fail(str(error), now)
            return None
        if end := reception.reached_end:
            if output.verify(end):
                self._commit()
            else:
                self._reject(_DIFFERS, now)
        return None

    def release(self, borrowed_bytes: int = 0, is_full: bool = False) -> None:
        """The sink has finished with all that was read, except the last so many bytes. A full one wakes the driver."""
        if self._reception:
            self._reception.release(borrowed_bytes, is_full)

    def rest_s(self, now: float) -> float:
        """How long the driver may leave its socket unread."""
        return current.reporter.rest_s(now) if (current := self._current) else 0.0

    def resize(self, datagram_bytes: int, buffer_bytes: int, now: float) -> None:
        """The driver has new sockets, whose interface and buffer take so much."""
        self._settings = replace(self._settings, datagram_bytes=datagram_bytes, buffer_bytes=buffer_bytes)
        self._choice.listening_since = now

    def explain(self, obstacle: Obstacle | None) -> None:
        self._discovery.obstacle = obstacle

    def prepared(self, output: Output | BlockOutput, now: float) -> None:
        if self._choice.is_made:
            self._output = output
            self._voice.speak_up(now)

    def stock_taken(self, stock: Stock, now: float) -> None:
        output, link = self._output, self.link
        if not (isinstance(output, BlockOutput) and output.is_counting and link) or self._is_settled:
            return
        output.stock, output.is_counting = stock, False
        self.events += [Notice("warning", stock.warning)] if stock.warning else []
        if stock.is_wrong:
            self._reject(_DIFFERS, now)
        elif stock.seal and self.state is State.RECEIVING:
            output.seal = stock.seal
            self._commit()
        else:
            self._enter(State.WAITING)
            self._voice.speak_up(now)
            if link.bye:
                self._on_bye(link, link.bye, now)

    def committed(self, now: float) -> None:
        skipped = self._output.skipped if self._output else 0
        self._end(Phase.VERIFIED, gaps_cause(skipped) if skipped else "", now)

    def fail(self, cause: str, now: float) -> None:
        self._end(Phase.FAILED, cause, now)

    def stop(self, now: float) -> None:
        if self._ending is Phase.VERIFIED:
            self._give_up_at = min(self._give_up_at, now + _FAREWELL_S / 4)
        self._end(Phase.LEFT, "the receiver was stopped", now)

    def poll(self, now: float) -> list[tuple[bytes, Address]]:
        if now >= self._tick_at:
            self._tick(now)
        link, feedback, self._unsent = self.link, self._unsent, []
        if self.tether.due < inf and not self.done:
            feedback += self.tether.poll(link, now)
        for candidate in () if self.state in _OVER else self._discovery.knocks():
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
            is_open = self._output.stock if isinstance(self._output, BlockOutput) else self._output
            phase = Phase.READY if is_open and link.datagram_bytes else Phase.PREPARING
            status = self._status(link.order.number, self._ending if is_parting else phase)
            feedback.append((self._voice.pack(link.codec, status), link.address))
        return feedback

    def result(self) -> ReceiveResult:
        link, output, is_verified = self.link, self._output or Output(), self._ending is Phase.VERIFIED
        if self.state in _OVER:
            outcome = (
                (Outcome.GAPS if output.skipped else Outcome.VERIFIED) if is_verified else Outcome.FAILED
            )
        else:
            outcome = Outcome.RECEIVING if self._current else Outcome.WAITING if link else Outcome.JOINING
        return replace(
            summarize(link, output, self._reception, self.tether.offer, outcome),
            cause=self._cause,
            seconds=self._now - self._began if self._reception else 0.0,
            dropped=dict(+self._dropped),
            buffer_bytes=self._settings.buffer_bytes,
        )

    def _enter(self, state: State) -> None:
        assert state in TRANSITIONS[self.state], f"{self.state} to {state}"
        self.state = state

    def _on_datagram(self, datagram: bytes, address: Address, now: float, is_unicast: bool) -> None:
        header, link, tether = read_header(datagram), self.link, self.tether
        if header.kind == Kind.OFFER and is_unicast:
            tether.on_offer(header, datagram, address, link, now)
            return
        is_tethered = tether.codec is not None and header.transfer == tether.codec.transfer
        if is_tethered and not is_unicast:
            tether.heard_multicast(now)
        elif is_tethered and header.kind == Kind.SIZER:
            tether.sized_bytes += len(datagram)
        if self._settings.senders:
            if not (is_tethered and tether.address):
                raise Malformed("other transfer")
            address = tether.address  # the one that is known to be reached
        elif header.kind in KINDS:
            self._choice.rivals.hear(header, datagram, address, now)
        if link is None or header.transfer != link.codec.transfer or header.is_feedback:
            self._on_stranger(header, datagram, address, now)
            return
        message = link.codec.unpack(header, datagram)
        if isinstance(message, tuple | Coded):
            self._on_transmission(message, now)
            return
        if header.kind == Kind.OFFER:
            raise Malformed("other transfer")
        link.accept(header.number, address, now)
        match message:
            case Probe() if current := self._current:
                current.on_probe(message, now)
            case Orders(orders):
                for order in orders:
                    if order.receiver == self._voice.id and order.number > link.order.number:
                        self._obey(link, order, now)
                    elif order.number == link.order.number and isinstance(self._output, BlockOutput):
                        self._on_wants_heard(self._output, order, now)
            case Sizer() if not link.datagram_bytes:
                link.measure(message)
                if link.datagram_bytes:
                    self._voice.speak_up(now)
            case Bye() if not (message.is_for_plain and self._settings.reads_records):
                self._on_bye(link, message, now)

    def _on_transmission(self, transmission: Run | Coded, now: float) -> None:
        if (current := self._current) and self.link:
            if isinstance(transmission, tuple):
                current.on_run(transmission, now)
            else:
                current.on_coded(transmission, now)
            self.link.heard_at = now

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
        if isinstance(self._output, BlockOutput):
            self._output.wants_at = 0
            self.events += self._output.count(None)
        if order.verdict is Verdict.WAIT:
            link.measure_afresh()
            self._voice.speak_up(now)
        elif order.verdict is Verdict.GO and self._output:
            self._go(link, self._output, now)
        elif order.reason is Reason.UNHEARD and link.can_resume:
            self._voice.speak_up(now)  # if that is heard, the sender takes it back for a further pass
        else:
            self._accept_refusal(link, now)

    def _on_wants_heard(self, output: BlockOutput, order: Order, now: float) -> None:
        if order.wants_at != output.wants_at:
            output.wants_at = order.wants_at
            self._voice.speak_up(now)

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

    def _go(self, link: Link, output: Output | BlockOutput, now: float) -> None:
        order, announce, is_same_sender = link.order, link.announce, link.has_had_pass
        if isinstance(output, Output) and announce.may_skip and self._reception:
            output.rejoin(order, is_same_sender)
        else:
            if isinstance(output, BlockOutput):
                self.events.append(Begin(None if order.records else order.offset))
            elif not output.continues(order):
                if not output.rewind():
                    self.fail(
                        "what was written differs from the restarted sender's file: receive it afresh", now
                    )
                    return
                self.events += [_NOT_A_PREFIX, Rewind()]
            output.follow(order, announce)
        link.has_had_pass = True
        if self._reception is None:
            self._began = now
        self._reception = Reception(order, announce, output, self._settings.buffer_packets, now)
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
        tick_s = (
            2.5 * _TICK_S if self.state is State.RECEIVING else _TICK_S
        )  # datagrams wake it often enough then
        self._tick_at = now + min(tick_s, link.heartbeat_s / 2 if link else tick_s)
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
                link.presence, silent = (
                    Presence.STOPPED,
                    f"the sender has been silent for {self._timeout_s:g} s",
                )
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
        self.link = self._output = self._reception = None
        self._choice.is_made = False
        self._voice.change_id()
        self.tether.begin_again(now)
        self._discovery.begin_again(self._voice.id, why, preferred, now)

    def _reject(self, cause: str, now: float) -> None:
        self.events.append(Discard())
        self.fail(f"{cause}, {WRONG_DATA}", now)

    def _end(self, phase: Phase, cause: str, now: float) -> None:
        if self.state not in _OVER:
            self._ending, self._cause, self._now = phase, cause, now
            self._give_up_at = now + (self._timeout_s if phase is Phase.VERIFIED else _FAREWELL_S)
            self._enter(State.DONE if self.link is None or self.link.is_over else State.PARTING)
            self._voice.speak_up(now)

    def _status(self, order: int, phase: Phase) -> Status:
        datagram_bytes = self.link.datagram_bytes if self.link else 0
        status = status_of(
            self._settings, self._output or Output(), order, phase, datagram_bytes, self._cause
        )
        return (
            replace(status, tally=self._reception.tally)
            if self._reception and phase > Phase.READY
            else status
        )

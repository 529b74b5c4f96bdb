"""Swings the rate between a low and a high step, and measures what one path does in each."""

from __future__ import annotations

from collections import deque
from statistics import fmean
from typing import NamedTuple

from idnc_net.protocol.rate.arrival import PACKET_BITS, Arrival, Span
from idnc_net.protocol.rate.path import Path

_LOW, _HIGH = 0.5, 1.5
_STEP_S, _STEP_PACKETS, _STEP_REPORTS = 0.05, 16, 2
# At a fixed period, TCP's acknowledgements could echo the swing and hide it.
_STRETCHES = 1.0, 1.3, 1.1, 1.4, 1.2


class Step(NamedTuple):
    is_high: bool
    span: Span
    rtt_s: float
    in_flight: float
    """The packets of ours that were on their way. Like the round trip, it is a mean over the step's second half."""


class Swing:
    def __init__(self, path: Path, first: Arrival) -> None:
        self._path, self._count, self._length_s, self._until = path, 0, 0.0, first.sent_at
        self._awaited: deque[tuple[float, float, bool]] = deque()
        """The start and end of each step that has not been reported on, and whether it is high."""
        self._answers = deque([first])
        """Those of the last round trip."""
        self._before = first
        self._samples: list[tuple[Arrival, float]] = []

    def rate_bps(self, mean_bps: float, now: float) -> float:
        if now >= self._until:
            is_high, path = self._count % 2 == 1, self._path
            if not is_high:
                self._length_s = _STRETCHES[self._count // 2 % len(_STRETCHES)] * max(
                    _STEP_S,
                    _STEP_PACKETS * PACKET_BITS / (2 * mean_bps),
                    _STEP_REPORTS * path.report_gap_s,
                    path.averaging_s,
                )
            self._count, self._until = self._count + 1, now + self._length_s
            self._awaited.append((now, self._until, is_high))
        return mean_bps * (_LOW if self._count % 2 else _HIGH)

    def observe(self, arrival: Arrival) -> Step | None:
        """Returns the step that this arrival has shown to be over."""
        step = None
        while self._awaited and arrival.sent_at > self._awaited[0][1]:
            *_, is_high = self._awaited.popleft()
            if self._samples:
                step, self._samples = self._summarise(is_high), []
        in_flight = self._in_flight(arrival)
        if self._awaited and arrival.sent_at >= self._awaited[0][0]:
            self._before = self._before if self._samples else self._answers[-2]
            self._samples.append((arrival, in_flight))
        return step

    def _summarise(self, is_high: bool) -> Step:
        samples = self._samples
        # Unless reports are scarce, the span lies within the step, and so holds nothing of the one before.
        span = Span(samples[0][0] if len(samples) > 2 else self._before, samples[-1][0])
        late = samples[len(samples) // 2 :]
        return Step(is_high, span, fmean(arrival.rtt_s for arrival, _ in late), fmean(n for _, n in late))

    def _in_flight(self, arrival: Arrival) -> float:
        """What arrived in the round trip before this transmission did was on its way when it was sent."""
        answers = self._answers
        answers.append(arrival)
        while len(answers) > 2 and answers[1].sent_at + answers[1].rtt_s <= arrival.sent_at:
            answers.popleft()
        older, newer = answers[0], answers[1]
        part = (arrival.sent_at - older.sent_at - older.rtt_s) / max(Span(older, newer).arriving_s, 1e-4)
        return (
            arrival.received - older.received - max(0.0, min(1.0, part)) * (newer.received - older.received)
        )

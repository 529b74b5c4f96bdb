"""The asyncio shell that both daemons share: feed the state machine, drain it, re-arm one timer.

The machine outlives its sockets. When the route changes they are made anew, which to the protocol is only loss.
"""

from __future__ import annotations

import asyncio
from collections.abc import Callable, Coroutine
from contextlib import closing, suppress
from functools import partial
from math import inf
from time import monotonic
from typing import Generic, TypeVar

from idnc_net.errors import IdncError, UsageError
from idnc_net.net.alarm import Alarm
from idnc_net.net.udp.following import Changes, Follower
from idnc_net.net.udp.interfaces import Route
from idnc_net.net.udp.obstacles import Obstacles
from idnc_net.net.udp.transport import Arrivals, Handlers
from idnc_net.protocol.advice import Obstacle
from idnc_net.protocol.events import Notice

Result = TypeVar("Result")

_PROGRESS_GAP_S = 0.24
_STOP_S = 2.0
_LOOK_GAP_S, _EASY_LOOK_GAP_S = 0.25, 1.0


class Daemon(Generic[Result]):
    def __init__(
        self,
        follower: Follower,
        on_notice: Callable[[Notice], None] | None,
        on_progress: Callable[[Result], None] | None,
    ) -> None:
        self._follower, self._on_progress = follower, on_progress
        self._route: Route | None = None
        """The one that the sockets were made for, while it lasts."""
        self._obstacles: Obstacles | None = None
        self._obstacle: Obstacle | None = None
        self._obstacle_told: Obstacle | None = None
        self._was_attached = False
        self._notify = on_notice or (lambda notice: None)
        self._loop = asyncio.get_running_loop()
        self._ended = asyncio.Event()
        self._crash: Exception | None = None
        self._alarm = Alarm(self.step)
        self._tasks: set[asyncio.Task[None]] = set()
        self._errors_told: set[int | None] = set()
        self._running, self._progress_at = False, 0.0
        self._should_look = asyncio.Event()
        """Set if the follower has been given a new group."""
        self._handlers = Handlers(partial(self._on_arrivals, self._take), self.step, self._on_send_error)

    def result(self) -> Result:
        raise NotImplementedError

    def _take(self, arrivals: Arrivals) -> float:
        """Returns how long the socket may be left unread."""
        raise NotImplementedError

    def _advance(self, now: float) -> float | None:
        """Do all that the machine asks. Returns when it is next due, or None once it is done."""
        raise NotImplementedError

    def _fail(self, cause: str) -> None:
        raise NotImplementedError

    def _stop(self) -> None:
        raise NotImplementedError

    @property
    def _has_peers(self) -> bool:
        raise NotImplementedError

    @property
    def _is_listening_in_vain(self) -> bool:
        """It waits for a peer that it does not hear."""
        raise NotImplementedError

    @property
    def _is_at_ease(self) -> bool:
        """It hears all the time that its network works, and so need seldom look."""
        return False

    async def _open_sockets(self, route: Route) -> tuple[str, dict[str, object]]:
        """Returns the message and the fields of the first line of the log."""
        raise NotImplementedError

    async def _close_sockets(self) -> None:
        raise NotImplementedError

    def _explain(self, obstacle: Obstacle | None) -> None:
        """Give the machine what it should blame if it hears nobody."""
        raise NotImplementedError

    def _chores(self) -> list[Coroutine[None, None, None]]:
        """What runs beside the machine."""
        return [self._follow_network()]

    def step(self) -> None:
        if not self._running:
            return
        now = monotonic()
        try:
            due = self._advance(now)
            if now >= self._progress_at and self._on_progress:  # either machine is due often enough for this
                self._progress_at = inf  # for good, if it raises
                self._on_progress(self.result())
                self._progress_at = now + _PROGRESS_GAP_S
        except Exception as error:
            self._on_error(error)
            due = now
        if due is None:
            self._running = False
            self._ended.set()
        elif due != self._alarm.due:
            self._alarm.set(due)

    async def _drive(self) -> Result:
        try:
            if route := self._follower.route:
                await self._attach(route)
            self._find_obstacle(self._follower.awaited)
            return await self._run_machine()
        finally:
            await self._close_sockets()

    async def _run_machine(self) -> Result:
        """Run until it is done. When cancelled, the peers are told first."""
        self._running, self._progress_at = True, monotonic() + _PROGRESS_GAP_S
        for chore in self._chores():
            self._spawn(chore)
        self.step()
        try:
            await self._ended.wait()
        except asyncio.CancelledError:
            self._stop()
            self.step()
            try:
                with suppress(TimeoutError):
                    async with asyncio.timeout(_STOP_S):
                        await self._ended.wait()
            finally:
                self._stop()  # if it has not ended even now, as after a second signal
                self.step()
            raise
        finally:
            self._running = False
            self._alarm.close()
            for task in self._tasks:
                task.cancel()
            await asyncio.gather(*self._tasks, return_exceptions=True)
            if self._on_progress:
                self._on_progress(self.result())
        if self._crash:
            raise self._crash
        return self.result()

    def _spawn(self, work: Coroutine[None, None, None]) -> asyncio.Task[None]:
        def finished(task: asyncio.Task[None]) -> None:
            self._tasks.discard(task)
            if not task.cancelled():
                if isinstance(error := task.exception(), Exception):
                    self._on_error(error)
                self.step()

        task = self._loop.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(finished)
        return task

    def _on_error(self, error: Exception) -> None:
        """Our own errors become the transfer's cause. Any other, such as a caller's, is raised once the peers know."""
        if not isinstance(error, IdncError):
            if self._crash:
                self._running = False
                self._ended.set()
            self._crash = self._crash or error
        self._fail(str(error) or type(error).__name__)

    def _on_arrivals(self, take: Callable[[Arrivals], float], arrivals: Arrivals) -> float:
        rest_s = 0.0
        if self._running:
            try:
                rest_s = take(arrivals)
            except Exception as error:
                self._on_error(error)
            self.step()
        return rest_s

    def _on_send_error(self, error: OSError) -> None:
        if error.errno not in self._errors_told:
            self._errors_told.add(error.errno)
            where = self._route.interface.name if self._route else "this host"
            advice = f"check the link, the routes and the firewall of {where}"
            self._notify(
                Notice("warning", "datagrams cannot be sent", {"cause": error.strerror, "advice": advice})
            )

    async def _follow_network(self) -> None:
        await self._until_next_look()
        follower, had_peers = self._follower, False
        with closing(Changes()) as changes:
            while True:
                has_peers = self._has_peers
                if changes.any() or has_peers != had_peers:
                    follower.look(has_peers)
                had_peers, route, awaited = has_peers, follower.route, follower.awaited
                if route is None:
                    self._route = None
                elif self._route is None or route.binding != self._route.binding:
                    try:
                        await self._attach(route)
                    except UsageError as error:  # it has changed again, or the port is taken
                        awaited = str(error)
                await self._looked(route)
                self._find_obstacle(awaited)
                await self._until_next_look()

    async def _until_next_look(self) -> None:
        timer = self._loop.call_later(
            _EASY_LOOK_GAP_S if self._is_at_ease else _LOOK_GAP_S, self._should_look.set
        )
        try:
            await self._should_look.wait()
        finally:
            timer.cancel()
            self._should_look.clear()

    async def _looked(self, route: Route | None) -> None:
        """For what is checked now and then, such as more of the route than its `binding`."""

    async def _attach(self, route: Route) -> None:
        self._route = None
        await self._close_sockets()
        message, fields = await self._open_sockets(route)
        self._route, self._obstacles = route, Obstacles(route)
        self._errors_told.clear()
        fields |= {"group": route.group_text, "interface": route.interface.name, "chosen": route.why}
        if self._was_attached:
            message, fields["address"] = "the network has changed", str(route.source)
        self._was_attached = True
        self._notify(Notice("info", message, fields))

    def _likeliest_obstacle(self, awaited: str) -> Obstacle | None:
        if self._route is None:
            return Obstacle(f"waiting for the network: {awaited}", is_seen=True)
        if self._route.is_stopgap and not self._has_peers:
            name = self._route.interface.name
            return Obstacle(f"waiting for the network: until a link is up, only {name} is used", is_seen=True)
        return self._obstacles.find() if self._obstacles and self._is_listening_in_vain else None

    def _find_obstacle(self, awaited: str) -> None:
        obstacle = self._likeliest_obstacle(awaited)
        if obstacle != self._obstacle:
            self._obstacle = obstacle
            self._explain(obstacle)
            is_news = self._route is None or obstacle != self._obstacle_told
            if obstacle and obstacle.is_seen and is_news:
                self._obstacle_told = obstacle
                self._notify(Notice("warning", obstacle.advice))

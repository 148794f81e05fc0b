"""A run in the background, to be steered from Python: `start`, and its form for asyncio."""

import asyncio
import atexit
import contextlib
import threading
from collections.abc import Callable, Generator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, Self

from filterbed.api import completed_run, prepared_run
from filterbed.coordinator.monitor import Monitor, MonitorGroup
from filterbed.coordinator.status import RunStatus
from filterbed.engines.execute import execute
from filterbed.errors import InputError, RunError
from filterbed.inputs.scalars import duration as read_duration
from filterbed.protocol.remote import Remote
from filterbed.results.result import Result
from filterbed.scenario.overrides import plain_data
from filterbed.scenario.prepare import Prepared, Source

if TYPE_CHECKING:
    from filterbed.results.recorder import Recorder

_LOOK_EVERY = 0.05  # seconds


class InjectedFault(NamedTuple):
    number: int  # its position in the timeline
    step: int  # its first
    label: str


def start(
    scenario: Source,
    *,
    clock: str = "virtual",
    watch: bool = False,
    record: int = 10,
    central: bool = False,
    out: str | Path | None = None,
    **overrides: Any,
) -> "Cluster":
    """Start a scenario as processes, and return once all have joined. Use it in `with`. It takes what `run` does."""
    cluster = Cluster(_prepared(scenario, clock, record, central, overrides), out, watch)
    try:
        cluster._wait_for(cluster._has_begun, timeout=None)  # the coordinator's own limit bounds this
        cluster._raise_if_it_never_began()
    except BaseException:
        cluster._end()
        raise
    return cluster


def start_async(
    scenario: Source,
    *,
    clock: str = "virtual",
    watch: bool = False,
    record: int = 10,
    central: bool = False,
    out: str | Path | None = None,
    **overrides: Any,
) -> "AsyncCluster":
    """As `start`, for `async with` or `await`."""
    return AsyncCluster(lambda: Cluster(_prepared(scenario, clock, record, central, overrides), out, watch))


def _prepared(scenario: Source, clock: str, record: int, central: bool, overrides: dict[str, Any]) -> Prepared:
    return prepared_run(scenario, overrides.pop("engine", None), clock, record, central, overrides)


class _Listening(Monitor):
    """Keeps what the run's thread says, for the user's thread to read."""

    def __init__(self) -> None:
        self.interrupt: threading.Event = threading.Event()
        self.folder: Path | None = None
        self.remote: Remote | None = None
        self.latest: RunStatus = {"status": "joining"}
        self.has_run = False

    def opened(self, recorder: "Recorder") -> None:
        self.folder = recorder.path.absolute()

    def reachable(self, remote: Remote) -> None:
        self.remote = remote

    def status(self, status: RunStatus) -> None:
        self.has_run |= status["status"] in ("running", "completed")
        self.latest = status


class Cluster:
    """A run under way. Leaving its `with` block stops it, and keeps what was logged."""

    def __init__(self, prepared: Prepared, out: str | Path | None, watch: bool) -> None:
        self.url: str | None = None  # of the live page
        self._period = prepared.plan.period
        self._heard = _Listening()
        self._outcome: Result | BaseException | None = None
        self._has_been_told = False  # of how the run ended
        self._thread = threading.Thread(target=self._run, args=(prepared, out, watch), daemon=True)
        self._thread.start()
        atexit.register(self._end)

    def __repr__(self) -> str:
        return f"<Cluster: {self._heard.latest['status']}, in {self._heard.folder}>"

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *details: object) -> None:
        """A failure that nobody has been told of is raised here."""
        self._end()
        if kind is None and not self._has_been_told:
            self.stop()

    @property
    def folder(self) -> Path:
        assert self._heard.folder
        return self._heard.folder

    def status(self) -> dict[str, Any]:
        """The step, the error, each node's state, and the faults. It is at most about 0.2 s old."""
        status: dict[str, Any] = plain_data(self._heard.latest)
        return status

    def inject(self, fault: Mapping[str, Any], duration: float | str | None = None) -> InjectedFault:
        """Any entry of `faults`, with no start. It lasts for so many steps, for such a time, or until it is healed."""
        answer = self._ask(lambda remote: remote.inject(plain_data(fault), plain_data(duration)))
        return InjectedFault(answer["numbers"][0], answer["step"], answer["label"])

    def heal(self, fault: InjectedFault | int | None = None) -> int:
        """End one fault, or all that are under way. Returns the first step without it."""
        number = fault.number if isinstance(fault, InjectedFault) else plain_data(fault)
        step: int = self._ask(lambda remote: remote.heal(number))["step"]
        return step

    def wait_for_step(self, step: int | str, timeout: float | None = None) -> None:
        """Until the run has reached that step or time. Raises RunError if it ends before."""
        number = self._step_number(step)
        self._wait_for(lambda: self._has_reached(number), timeout)
        self._raise_unless_it_has_reached(number)

    def wait(self, timeout: float | None = None) -> Result:
        """For the end. It raises what `run` does, or TimeoutError while the run goes on."""
        self._wait_for(self._is_over, timeout)
        return self._result()

    def stop(self) -> Result:
        """End the run now. Its status is then `interrupted`."""
        self._end()
        return self._result()

    def _run(self, prepared: Prepared, out: str | Path | None, watch: bool) -> None:
        try:
            with contextlib.ExitStack() as stack:
                monitor: Monitor = self._heard
                if watch:
                    from filterbed.watch.page_monitor import live_page

                    page = stack.enter_context(live_page())
                    self.url, monitor = page.url, MonitorGroup(monitor, page)
                self._outcome = execute(prepared, out, monitor)
        except BaseException as error:  # noqa: BLE001 - it is raised again in the user's thread
            self._outcome = error

    def _end(self) -> None:
        if self._heard.latest["status"] in ("joining", "running"):
            self._heard.interrupt.set()
        self._thread.join()  # each wait of a run that is ending has a bound
        atexit.unregister(self._end)

    def _result(self) -> Result:
        self._has_been_told = True
        if isinstance(self._outcome, BaseException):
            raise self._outcome
        assert self._outcome
        if self._outcome.summary["status"] == "interrupted":
            return self._outcome
        return completed_run(self._outcome)

    def _ask(self, request: Callable[[Remote], dict[str, Any]]) -> dict[str, Any]:
        if self._heard.latest["status"] == "running":
            if self._heard.remote is None:
                raise InputError("only a run on the real-time clock takes injections")
            try:
                return request(self._heard.remote)
            except RunError:
                if self._heard.latest["status"] == "running":
                    raise
        self.wait()  # which raises if the run has failed
        raise InputError("the run is over")

    def _wait_for(self, condition: Callable[[], bool], timeout: float | None) -> None:
        looks = None if timeout is None else timeout / _LOOK_EVERY
        while not condition():
            if looks is not None and (looks := looks - 1) < 0:
                raise TimeoutError(f"the run is still at step {self._heard.latest['step']}, after {timeout:g} s")
            self._thread.join(_LOOK_EVERY)

    def _is_over(self) -> bool:
        return not self._thread.is_alive()

    def _has_begun(self) -> bool:
        return self._heard.has_run or self._is_over()

    def _raise_if_it_never_began(self) -> None:
        if not self._heard.has_run:
            self._result()

    def _step_number(self, step: int | str) -> int:
        try:
            number = int(read_duration(plain_data(step)).steps(self._period))
        except ValueError as error:
            raise InputError(f"the step {error}") from None
        if number > (steps := self._heard.latest["steps"]):
            raise InputError(f"the run has only {steps:,} steps")
        return min(number, int(steps) - 1)

    def _has_reached(self, step: int) -> bool:
        return self._is_over() or self._heard.latest["step"] >= step

    def _raise_unless_it_has_reached(self, step: int) -> None:
        if self._heard.latest["step"] < step:
            self._result()
            raise RunError(f"the run was stopped before step {step}")


class AsyncCluster:
    """A `Cluster` whose methods are awaited. Cancelling a wait leaves the run going, and leaving the block stops it."""

    _cluster: Cluster

    def __init__(self, launch: Callable[[], Cluster]) -> None:
        self._launch = launch

    def __await__(self) -> Generator[Any, None, Self]:
        return self.__aenter__().__await__()

    async def __aenter__(self) -> Self:
        launching = asyncio.ensure_future(asyncio.to_thread(self._launch))
        try:
            self._cluster = await asyncio.shield(launching)
            await _until(self._cluster._has_begun, timeout=None)
            self._cluster._raise_if_it_never_began()
        except asyncio.CancelledError:
            await asyncio.to_thread((await launching)._end)
            raise
        return self

    async def __aexit__(self, kind: type[BaseException] | None, *details: object) -> None:
        await asyncio.to_thread(self._cluster.__exit__, kind)

    @property
    def folder(self) -> Path:
        return self._cluster.folder

    @property
    def url(self) -> str | None:
        return self._cluster.url

    async def status(self) -> dict[str, Any]:
        return self._cluster.status()

    async def inject(self, fault: Mapping[str, Any], duration: float | str | None = None) -> InjectedFault:
        return await asyncio.to_thread(self._cluster.inject, fault, duration)

    async def heal(self, fault: InjectedFault | int | None = None) -> int:
        return await asyncio.to_thread(self._cluster.heal, fault)

    async def wait_for_step(self, step: int | str, timeout: float | None = None) -> None:
        number = self._cluster._step_number(step)
        await _until(lambda: self._cluster._has_reached(number), timeout)
        self._cluster._raise_unless_it_has_reached(number)

    async def wait(self, timeout: float | None = None) -> Result:
        await _until(self._cluster._is_over, timeout)
        return self._cluster._result()

    async def stop(self) -> Result:
        return await asyncio.to_thread(self._cluster.stop)


async def _until(condition: Callable[[], bool], timeout: float | None) -> None:
    async with asyncio.timeout(timeout):
        while not condition():
            await asyncio.sleep(_LOOK_EVERY)

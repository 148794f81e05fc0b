"""The inline engine: the same cores as the processes run, wired together in memory."""

import threading
from collections.abc import Callable, Iterable
from functools import partial

import numpy as np
from threadpoolctl import threadpool_limits

from filterbed.coordinator.monitor import Interrupted, Monitor
from filterbed.coordinator.status import run_status
from filterbed.engines.inline_filters import loaded_filters
from filterbed.filters.loading import NodeFilter
from filterbed.linalg import Array
from filterbed.model.array_types import PlantOutput
from filterbed.model.model import Model
from filterbed.model.plan import Plan
from filterbed.network.medium import IndependentLinks, Medium
from filterbed.nodes.core import NodeCore
from filterbed.nodes.outbox import Outgoing
from filterbed.plant.arbiter import Arbiter
from filterbed.plant.core import PlantCore, distances_of, truth_message
from filterbed.protocol.chunks import Chunk, Chunking
from filterbed.protocol.messages import LIVE, TOKEN_LENGTH
from filterbed.results.recorder import Recorder
from filterbed.results.reported_steps import ReportSink
from filterbed.results.virtual_assembler import VirtualAssembler
from filterbed.usercode.sources import digests


def run_inline(recorder: Recorder, monitor: Monitor, interrupt: threading.Event) -> None:
    with loaded_filters(recorder) as filters:
        engine = InlineEngine(recorder.model.plan, filters, recorder)
        engine.run(interrupt, partial(report_progress, recorder, monitor))
    for function in recorder.model.plan.functions():  # it may have imported more as it ran
        if function.code and (program := engine.programs.by_source.get(function.source)):
            recorder.code[function.kind] |= digests(program.imported())


def report_progress(recorder: Recorder, monitor: Monitor) -> None:
    monitor.status(run_status(recorder))


class InlineEngine:
    """Runs the plant and all nodes in lockstep on the virtual clock, in the calling thread."""

    def __init__(
        self, plan: Plan, filters: list[NodeFilter], sink: ReportSink, chunking: Chunking | None = None
    ) -> None:
        self._sink = sink
        self._filters = filters
        self._model = Model(plan)
        self.programs = self._model.programs
        # The plant gets a separate model, as in its own process, because a filter may mutate the one it is given.
        self._plant = PlantCore(Model(plan, self.programs, origin=self._model))
        self._cores: list[NodeCore] = []
        self._arbiter: Arbiter | None = None
        self._assembler = VirtualAssembler(self._model, chunking)

    def run(self, interrupt: threading.Event, after_chunk: Callable[[], None] | None = None) -> None:
        """Run every chunk of every block, passing each to the sink and then calling `after_chunk`.

        Raises Interrupted at the next step once `interrupt` is set, and RunError if a filter or the plant fails. The
        sink still gets the steps that all nodes had finished.
        """
        with threadpool_limits(1), np.errstate(all="ignore"):
            for chunk in self._assembler.chunking:
                if chunk.starts_a_block:
                    self._cores = [self._new_core(node, chunk) for node in self._model.nodes]
                    self._arbiter = Arbiter(self._model, chunk.trials) if self._model.plan.radio else None
                output = self._publish(chunk)
                self._assembler.add_truth(truth_message(self._model, chunk, output))
                try:
                    self._run_chunk(chunk, output, interrupt)
                finally:
                    self._log()
                if after_chunk:
                    after_chunk()

    def _run_chunk(self, chunk: Chunk, output: PlantOutput, interrupt: threading.Event) -> None:
        cores, rounds = self._cores, self._model.rounds
        distances = distances_of(self._model, chunk, output)
        crashes = [self._crashes(core, chunk) for core in cores]
        for row, k in enumerate(chunk.steps):
            if interrupt.is_set():
                raise Interrupted
            flags = [self._before_step(node, k) for node in self._model.nodes]
            for node, core in enumerate(cores):
                lengths = distances[node][row] if distances else None
                core.begin(k, output.readings[node][row], crashes[node][row], lengths)
            for round in range(rounds):
                outgoing: Iterable[list[Outgoing]] = (core.send(k, round) for core in cores)
                if self._arbiter:
                    is_up = np.array(
                        [flags[node] & LIVE and not crashes[node][row] for node in self._model.nodes], bool
                    )
                    outgoing = self._send_by_radio(self._arbiter, k, round, is_up, output.states[row])
                for packets in outgoing:
                    for link, packet in packets:
                        cores[link.receiver].inbox.receive(packet, k * rounds + round)
            for node, core in enumerate(cores):
                core.finish(k, flags[node])

    def _send_by_radio(self, arbiter: Arbiter, k: int, round: int, is_up: Array, states: Array) -> list[list[Outgoing]]:
        requests = {}
        for node, core in enumerate(self._cores):
            core.offer(k, round)
            if request := core.air_request():
                requests[node] = request
        outcomes = arbiter.decide(k, round, requests, is_up, states)
        return [core.transmit(k, round, own) for core, own in zip(self._cores, outcomes, strict=True)]

    def _log(self) -> None:
        if self._arbiter:
            self._sink.add_radio_usage(self._arbiter.take_usage())
        for node, core in enumerate(self._cores):
            report = core.report()
            self._assembler.add_report(node, report)
            self._sink.add_flags(node, report)
            for item in core.telemetry.take():
                self._sink.add_telemetry(node, item)
        for reported, packets in self._assembler.take_complete():
            self._sink.add_packets(packets)
            self._sink.add_steps(reported)

    def _new_core(self, node: int, chunk: Chunk) -> NodeCore:
        token = bytes(TOKEN_LENGTH)
        medium = self._new_medium(node, chunk.trials)
        return NodeCore(self._model, node, self._filters[node], chunk.block, chunk.trials, token, medium=medium)

    # A replay overrides the methods below, to take the medium, the readings and the crashes from its log.

    def _new_medium(self, node: int, trials: range) -> Medium:
        return IndependentLinks(self._model, node, trials)

    def _publish(self, chunk: Chunk) -> PlantOutput:
        return self._plant.publish(chunk)

    def _crashes(self, core: NodeCore, chunk: Chunk) -> list[bool]:
        return core.crashes(chunk.steps)

    def _before_step(self, node: int, k: int) -> int:
        """Returns the flags with which the node finishes this step."""
        return LIVE

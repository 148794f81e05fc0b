"""The inline engine: the same cores as the processes run, wired together in memory."""

import contextlib
import threading
from collections.abc import Iterator
from typing import Protocol

import numpy as np
from threadpoolctl import threadpool_limits

from filterbed.coordinator.watcher import Interrupted, Watcher
from filterbed.errors import InputError, RunError
from filterbed.filters.loading import NodeFilter
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.model.pairs import PlantOutput
from filterbed.model.plan import Plan
from filterbed.nodes.core import NodeCore
from filterbed.plant.core import PlantCore, truth_message
from filterbed.protocol.messages import LIVE, TOKEN_LENGTH, Report
from filterbed.protocol.pace import Chunk
from filterbed.results.recorder import Recorder
from filterbed.results.stretch import SentPackets, Stretch
from filterbed.results.virtual_assembler import VirtualAssembler
from filterbed.usercode.sources import digests


class Listener(Protocol):
    """What the engine feeds; usually a `Recorder`."""

    def add_flags(self, node: int, report: Report) -> None: ...

    def add_packets(self, packets: SentPackets) -> None: ...

    def add_stretch(self, stretch: Stretch) -> None: ...

    def progress(self) -> float: ...


def run_inline(recorder: Recorder, watcher: Watcher, interrupt: threading.Event) -> None:
    with filters_of_a_run(recorder, watcher) as filters:
        InlineEngine(recorder.model.plan, filters, recorder).run(watcher, interrupt)


@contextlib.contextmanager
def filters_of_a_run(recorder: Recorder, watcher: Watcher) -> Iterator[list[NodeFilter]]:
    """One for each node. The recorder's clock starts once they are loaded, and it learns which code they ran."""
    prepared = recorder.prepared
    with contextlib.ExitStack() as stack:
        filters = []
        for node in prepared.plan.nodes:
            try:
                filters.append(NodeFilter(node.filter, prepared.sources.get(node.filter.kind)))
            except InputError as error:
                raise RunError(f"node {node.name}: filter {error}") from None
            stack.callback(filters[-1].close)
        shared = {each.plan.label: each.filter_class for each in filters if each.program and each.program.is_shared}
        before = {label: _class_attributes(filter_class) for label, filter_class in shared.items()}
        recorder.start_clock()
        yield filters

        for each in filters:
            if each.program and each.plan.code:
                recorder.code[each.plan.kind] |= digests(each.program.imported())
        for label, filter_class in shared.items():
            if _class_attributes(filter_class) != before[label] and len(filters) > 1:
                prepared.warnings.append(
                    f"{label} changed its class attributes, which all nodes share here because the class was imported "
                    "already. Keep its state in `self`, or name it as file.py:Class"
                )
                watcher.note(prepared.warnings[-1])


def _class_attributes(filter_class: type) -> str:
    own_classes = [each for each in filter_class.__mro__ if not each.__module__.startswith("filterbed.")]
    return repr([item for each in own_classes for item in vars(each).items() if not item[0].startswith("__")])


class InlineEngine:
    def __init__(self, plan: Plan, filters: list[NodeFilter], listener: Listener) -> None:
        self._listener = listener
        self._filters = filters
        self._model = Model(plan)
        self._plant = PlantCore(self._model)
        self._cores: list[NodeCore] = []
        self._assembler = VirtualAssembler(self._model)

    def run(self, watcher: Watcher, interrupt: threading.Event) -> None:
        with threadpool_limits(1), np.errstate(all="ignore"):
            for chunk in self._assembler.pace:
                if chunk.starts_a_block:
                    self._cores = [self._new_core(node, chunk) for node in self._model.nodes]
                output = self._publish(chunk)
                self._assembler.add_truth(truth_message(self._model, chunk, output))
                try:
                    self._run_chunk(chunk, output.readings, interrupt)
                finally:
                    self._log()
                watcher.progress(self._listener.progress())

    def _run_chunk(self, chunk: Chunk, readings: list[Array], interrupt: threading.Event) -> None:
        cores = self._cores
        crashes = [self._crashes(core, chunk) for core in cores]
        for row, k in enumerate(chunk.steps):
            if interrupt.is_set():
                raise Interrupted
            flags = [self._before_step(node, k) for node in self._model.nodes]
            for node, core in enumerate(cores):
                for link, packet in core.send(k, readings[node][row], crashes[node][row]):
                    cores[link.receiver].inbox.take_in(packet, k)
            for node, core in enumerate(cores):
                core.finish(k, flags[node])

    def _log(self) -> None:
        for node, core in enumerate(self._cores):
            report = core.report()
            self._assembler.add_report(node, report)
            self._listener.add_flags(node, report)
        for stretch, packets in self._assembler.take_complete():
            self._listener.add_packets(packets)
            self._listener.add_stretch(stretch)

    # What the plant publishes, and what befalls each node. A replay overrides these.

    def _new_core(self, node: int, chunk: Chunk) -> NodeCore:
        return NodeCore(self._model, node, self._filters[node], chunk.block, chunk.trials, bytes(TOKEN_LENGTH))

    def _publish(self, chunk: Chunk) -> PlantOutput:
        return self._plant.publish(chunk)

    def _crashes(self, core: NodeCore, chunk: Chunk) -> list[bool]:
        return core.crashes(chunk.steps)

    def _before_step(self, node: int, k: int) -> int:
        """Returns the flags with which the node finishes this step."""
        return LIVE

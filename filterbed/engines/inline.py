"""The inline engine: the same cores as the processes run, wired together in memory."""

import threading

import numpy as np
from threadpoolctl import threadpool_limits

from filterbed.coordinator.watcher import Interrupted, Watcher
from filterbed.linalg import Array
from filterbed.model.model import Model
from filterbed.nodes.core import NodeCore
from filterbed.plant.core import PlantCore, truth_message
from filterbed.protocol.messages import LIVE, TOKEN_LENGTH
from filterbed.protocol.pace import Chunk
from filterbed.results.recorder import Recorder
from filterbed.results.virtual_assembler import Assembler


class InlineEngine:
    """A replay overrides the methods that say what the plant publishes and what befalls each node."""

    def __init__(self, recorder: Recorder) -> None:
        self._recorder = recorder
        self._model = Model(recorder.model.plan)
        self._plant = PlantCore(self._model)

    def run(self, watcher: Watcher, interrupt: threading.Event) -> None:
        model, recorder, assembler = self._model, self._recorder, Assembler(self._model)
        recorder.start_clock()
        with threadpool_limits(1), np.errstate(all="ignore"):
            for chunk in assembler.pace:
                if chunk.steps.start == 0:
                    cores = [self._core(node, chunk) for node in range(len(model.names))]
                states, readings = self._publish(chunk)
                assembler.add_truth(truth_message(model, chunk, states, readings))
                try:
                    self._run_chunk(chunk, cores, readings, interrupt)
                finally:
                    for node, core in enumerate(cores):
                        assembler.add_report(node, report := core.report())
                        recorder.add_flags(node, report)
                    for observed, sent in assembler.complete():
                        recorder.add_packets(sent)
                        recorder.add(observed)
                watcher.progress(recorder.progress())

    def _run_chunk(
        self, chunk: Chunk, cores: list[NodeCore], readings: list[Array], interrupt: threading.Event
    ) -> None:
        crashes = [self._crashes(core, chunk) for core in cores]
        for row, k in enumerate(chunk.steps):
            if interrupt.is_set():
                raise Interrupted
            flags = [self._before_step(core, node, k) for node, core in enumerate(cores)]
            for core, y, crashed in zip(cores, readings, crashes, strict=True):
                for link, packet in core.send(k, y[row], crashed[row]):
                    cores[link.receiver].inbox.take_in(packet, k)
            for core, own in zip(cores, flags, strict=True):
                core.finish(k, own)

    def _core(self, node: int, chunk: Chunk) -> NodeCore:
        return NodeCore(self._model, node, chunk.block, chunk.trials, bytes(TOKEN_LENGTH))

    def _publish(self, chunk: Chunk) -> tuple[Array, list[Array]]:
        return self._plant.publish(chunk)

    def _crashes(self, core: NodeCore, chunk: Chunk) -> list[bool]:
        return core.crashes(chunk)

    def _before_step(self, core: NodeCore, node: int, k: int) -> int:
        """The flags with which the node finishes this step."""
        return LIVE

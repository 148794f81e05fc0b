"""The plant's socket loop: sends the readings to each node, and the true states to the coordinator.

With a shared radio it also serves as the arbiter, in every round.
"""

import numpy as np

from filterbed.linalg import Array
from filterbed.model.array_types import PlantOutput
from filterbed.network.medium import RadioRequest
from filterbed.plant.arbiter import Arbiter
from filterbed.plant.core import PlantCore, distances_of, truth_message
from filterbed.protocol import messages
from filterbed.protocol.arbitration import ArbiterServer, read_wanted
from filterbed.protocol.chunks import READING_LEAD, Chunk, Chunking, round_length
from filterbed.protocol.codec import to_bytes
from filterbed.protocol.member import JoinOptions, Member
from filterbed.protocol.roles import THE_PLANT

_REQUEST_DEADLINE = 0.5  # the share of a real-time round for which the arbiter waits for a node


def run_plant(options: JoinOptions) -> int:
    """Run the plant as a member of a cluster, and return its exit code."""
    return Member(options, THE_PLANT).run(_run)


def _run(member: Member) -> None:
    core = PlantCore(member.model)
    member.say_if_the_model_differs()
    radio = _RadioService(member) if member.model.plan.radio else None
    member.expect(messages.Peers)
    if radio:
        radio.server.await_nodes()
    member.send(messages.Ready())
    member.expect(messages.Start)
    if member.model.plan.is_realtime:
        _publish_in_real_time(member, core, radio)
    else:
        _publish_on_credit(member, core, radio)
    if radio:
        radio.server.stay_open()


class _RadioService:
    """Connects an `Arbiter` for each block to the nodes."""

    def __init__(self, member: Member) -> None:
        self._member = member
        self.server = ArbiterServer(member)
        self._arbiter = Arbiter(member.model, range(1))

    def serve_step(self, chunk: Chunk, k: int, states: Array) -> None:
        """Answer the requests of every round of step k. `states` is [trial, state].

        In real time, a node whose request is late counts as down in that round.
        """
        member, model = self._member, self._member.model
        if k == 0:
            self._arbiter = Arbiter(model, chunk.trials)
        is_up = np.array([not model.is_crashed(node, np.array(k)) for node in model.nodes])
        for round in range(model.rounds):
            exchange = k * model.rounds + round
            if model.plan.is_realtime:
                deadline = k + (round + _REQUEST_DEADLINE) * round_length(model.plan)
                received = self.server.collect(0, exchange, np.flatnonzero(is_up).tolist(), deadline)
            else:
                received = self.server.collect(chunk.block, exchange, model.nodes)
            requests = {
                node: RadioRequest(request.size, read_wanted(member, request, len(chunk.trials)))
                for node, request in received.items()
                if request.wanted
            }
            has_asked = np.array([node in received for node in model.nodes])
            outcomes = self._arbiter.decide(k, round, requests, is_up & has_asked, states)
            self.server.answer(chunk.block, exchange, {node: outcomes[node] for node in received})

    def report(self) -> None:
        self._member.send(self._arbiter.take_usage())


def _publish_on_credit(member: Member, core: PlantCore, radio: _RadioService | None) -> None:
    """On the virtual clock: publish one chunk for each credit, which the coordinator grants as it logs chunks."""
    for published, chunk in enumerate(Chunking(member.model.plan)):
        member.attend()
        while published >= member.credit:
            member.attend(member.patience)
            member.say_waiting([])
        output = core.publish(chunk)
        for node, lengths in enumerate(distances_of(member.model, chunk, output)):
            member.peers.send(node, messages.Distances(member.token, chunk.block, chunk.steps.start, to_bytes(lengths)))
        for node, y in enumerate(output.readings):
            message = messages.Readings(member.token, chunk.block, chunk.steps.start, to_bytes(y))
            member.peers.send(node, message)
        try:
            if radio:
                _serve_chunk(member, radio, chunk, output)
        finally:  # last, since it completes the chunk; after a stop, the finished steps need it too
            member.send(truth_message(member.model, chunk, output))


def _serve_chunk(member: Member, radio: _RadioService, chunk: Chunk, output: PlantOutput) -> None:
    try:
        for k, states in zip(chunk.steps, output.states, strict=True):
            radio.serve_step(chunk, k, states)
            member.say_waiting([])
    finally:
        radio.report()


def _publish_in_real_time(member: Member, core: PlantCore, radio: _RadioService | None) -> None:
    """On the real-time clock: publish each step's readings when they are due."""
    model = member.model
    for chunk in Chunking(model.plan):
        output, timeline = core.publish(chunk), model.faults
        distances = distances_of(model, chunk, output)
        member.send(truth_message(model, chunk, output))
        for row, k in enumerate(chunk.steps):
            member.sleep_until(k - READING_LEAD)
            member.attend()
            if model.faults is not timeline:  # an injection may have changed the readings that are still to come
                output, timeline = core.publish_again(chunk), model.faults
                remaining = PlantOutput(output.states[row:], [y[row:] for y in output.readings])
                member.send(truth_message(model, chunk._replace(steps=chunk.steps[row:]), remaining))
            for node, lengths in enumerate(distances):
                member.peers.offer(node, messages.Distances(member.token, chunk.block, k, to_bytes(lengths[row])))
            for node, y in enumerate(output.readings):
                member.peers.offer(node, messages.Readings(member.token, chunk.block, k, to_bytes(y[row])))
            if radio:
                radio.serve_step(chunk, k, output.states[row])
                radio.report()

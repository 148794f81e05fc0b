"""The plant's socket loop: sends the readings to each node, and the true states to the coordinator."""

from filterbed.model.array_types import PlantOutput
from filterbed.plant.core import PlantCore, distances_of, truth_message
from filterbed.protocol import messages
from filterbed.protocol.chunks import READING_LEAD, Chunking
from filterbed.protocol.codec import to_bytes
from filterbed.protocol.member import JoinOptions, Member
from filterbed.protocol.roles import THE_PLANT


def run_plant(options: JoinOptions) -> int:
    """Run the plant as a member of a cluster, and return its exit code."""
    return Member(options, THE_PLANT).run(_run)


def _run(member: Member) -> None:
    core = PlantCore(member.model)
    member.say_if_the_model_differs()
    member.expect(messages.Peers)
    member.send(messages.Ready())
    member.expect(messages.Start)
    if member.model.plan.is_realtime:
        _publish_in_real_time(member, core)
    else:
        _publish_on_credit(member, core)


def _publish_on_credit(member: Member, core: PlantCore) -> None:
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
        member.send(truth_message(member.model, chunk, output))


def _publish_in_real_time(member: Member, core: PlantCore) -> None:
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

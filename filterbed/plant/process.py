"""The plant's socket loop: readings to each node, the truth to the coordinator."""

from filterbed.plant.core import PlantCore, truth_message
from filterbed.protocol import codec, messages
from filterbed.protocol.member import PATIENCE, Contact, Member
from filterbed.protocol.pace import Pace

_LEAD = 0.5  # steps by which a reading is published early on the real-time clock, to be there on time


def run_plant(contact: Contact) -> int:
    return Member(contact, "plant", "plant").run(_work)


def _work(member: Member) -> None:
    core = PlantCore(member.model)
    member.expect(messages.Peers)
    member.send(messages.Ready())
    member.expect(messages.Start)
    (_in_real_time if member.realtime else _on_credit)(member, core)


def _on_credit(member: Member, core: PlantCore) -> None:
    for index, chunk in enumerate(Pace(member.model)):
        member.attend()
        while index >= member.credit:
            member.attend(PATIENCE)
            member.idle([])
        states, readings = core.publish(chunk)
        for node, y in enumerate(readings):
            message = messages.Readings(member.token, chunk.block, chunk.steps.start, codec.to_bytes(y))
            member.peers[node].send(codec.encode(message))
        member.send(truth_message(member.model, chunk, states, readings))


def _in_real_time(member: Member, core: PlantCore) -> None:
    for chunk in Pace(member.model):
        states, readings = core.publish(chunk)
        member.send(truth_message(member.model, chunk, states, readings))
        for row, k in enumerate(chunk.steps):
            member.attend()
            member.sleep_until(k - _LEAD)
            for node, y in enumerate(readings):
                member.offer(node, messages.Readings(member.token, 0, k, codec.to_bytes(y[row])))

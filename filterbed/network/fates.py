"""How a packet can end. Each has exactly one fate.

For each trial a link answers with one integer: a delay in steps if it is 0 or more, else minus a fate.
"""

from enum import IntEnum


class Fate(IntEnum):
    delivered = 0
    lost = 1  # by the link's loss model
    unscheduled = 2  # not the sender's turn, or its trigger did not fire: never transmitted
    collided = 3  # too many nodes transmitted at once
    cut = 4  # by a partition or a cut link
    overflow = 5  # the link's queue was full
    corrupted = 6  # it failed its checksum
    down = 7  # the receiver was down when it arrived
    in_flight = 8  # the run ended first
    duplicate = 9  # the extra copy of a delivered packet


ABSENT = -100  # there was no packet in this trial
LONGEST_DELAY = 2**30

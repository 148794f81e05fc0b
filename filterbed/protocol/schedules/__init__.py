"""Schedules: who may transmit at each step."""

from filterbed.protocol.schedules.base import Schedule
from filterbed.protocol.schedules.event import EventTriggered
from filterbed.protocol.schedules.random_access import RandomAccess
from filterbed.protocol.schedules.round_robin import RoundRobin

SCHEDULES: dict[str, type[Schedule]] = {"round_robin": RoundRobin, "random": RandomAccess, "event": EventTriggered}

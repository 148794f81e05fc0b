"""Schedules: who may transmit at each step."""

from filterbed.network.schedules.base import Schedule
from filterbed.network.schedules.event import EventTriggered
from filterbed.network.schedules.random_access import RandomAccess
from filterbed.network.schedules.round_robin import RoundRobin

SCHEDULES: dict[str, type[Schedule]] = {"round_robin": RoundRobin, "random": RandomAccess, "event": EventTriggered}

"""Makes sure that members know the later features of the protocol which a run uses. Else they would skip them."""

from collections.abc import Callable
from typing import Any

from filterbed.coordinator.roster import Roster
from filterbed.errors import InputError, RunError, brief
from filterbed.protocol.plan_codec import LIVE_SENSOR_FAULTS
from filterbed.protocol.roles import PLANT


class Features:
    def __init__(self, roster: Roster, plan: dict[str, Any], title: Callable[[int], str]) -> None:
        """`plan` is the one that members are welcomed with."""
        self._seats = roster.seats
        self._plan = plan
        self._title = title

    def check(self, member: int) -> None:
        known = self._seats[member].features
        if unknown := [feature for feature in self._plan.get("needs", ()) if feature not in known]:
            raise RunError(
                f"{self._title(member)} does not know these keys of the plan: {brief(unknown)}. "
                "Give it the coordinator's version of filterbed"
            )

    def require(self, feature: str) -> None:
        """For an injection: of the members now, and of any that takes a seat later. Raises InputError."""
        is_of_the_plant = feature == LIVE_SENSOR_FAULTS
        concerned = [member for member, seat in self._seats.items() if seat.ready]
        if is_of_the_plant:
            concerned = [member for member in concerned if member == PLANT]
        if unable := [member for member in concerned if feature not in self._seats[member].features]:
            raise InputError(f"the version of filterbed of {brief(map(self._title, unable))} cannot do that")
        if not is_of_the_plant:  # which never rejoins
            self._plan["needs"] = sorted({*self._plan.get("needs", ()), feature})

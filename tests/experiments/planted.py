"""A sound filter as a user would write it, and copies of it that each have one bug."""

import numpy as np

import filterbed


class Sound(filterbed.Filter):
    """A Kalman filter on its own and its neighbours' readings of this step. Its NEES is 1 on any network."""

    def message(self, k, y):
        self.u, self.U = self.information(k, y)
        return {"u": self.u, "U": self.U}

    def usable(self, k, packets):
        return [packet for packet in packets if packet.sent == k and not packet.repeat]

    def heard(self, k, packets):
        usable = self.usable(k, packets)
        return sum(packet["u"] for packet in usable), sum(packet["U"] for packet in usable)

    def update(self, k, y, packets):
        u, U = self.heard(k, packets)
        u, U = self.u + u, self.U + U
        P = np.linalg.inv(np.linalg.inv(self.P) + U)
        return self.x + P @ (u - U @ self.x), P


class CountsACopyTwice(Sound):
    def usable(self, k, packets):
        return [packet for packet in packets if packet.sent == k]


class TakesALatePacketAsFresh(Sound):
    def usable(self, k, packets):
        return [packet for packet in packets if not packet.repeat]


class DividesByTheNumberOfPackets(Sound):
    def update(self, k, y, packets):
        self.log(mean_age=sum(k - packet.sent for packet in packets) / len(packets))
        return super().update(k, y, packets)


class ReusesTheLastPacket(Sound):
    def setup(self):
        self.last = {}

    def usable(self, k, packets):
        self.last |= {packet.sender: packet for packet in super().usable(k, packets)}
        return list(self.last.values())


class StartsOnlyAtStepZero(Sound):
    def message(self, k, y):
        if k == 0:
            self.steps_seen = 0
        self.steps_seen += 1
        return super().message(k, y)


class TrustsItselfAfterARestart(Sound):
    def setup(self):
        self.is_new = True

    def message(self, k, y):
        if self.is_new and k > 0:
            self.P = self.P / 1000
        self.is_new = False
        return super().message(k, y)


class TakesAMissingReadingAsANumber(Sound):
    def information(self, k, y):
        H, R = self.sensor.H(k), self.sensor.R(k)
        return H.T @ np.linalg.solve(R, y), H.T @ np.linalg.solve(R, H)


class KeepsAShortHistory(Sound):
    def setup(self):
        self.packets_by_age = [0] * 4

    def update(self, k, y, packets):
        for packet in packets:
            self.packets_by_age[k - packet.sent] += 1
        return super().update(k, y, packets)


class TrustsTheOrderOfArrival(Sound):
    def setup(self):
        self.newest = {}

    def update(self, k, y, packets):
        for packet in packets:
            assert packet.sent >= self.newest.get(packet.sender, 0), "time ran backward"
            self.newest[packet.sender] = packet.sent
        return super().update(k, y, packets)


class TakesALateCopyAsFresh(Sound):
    """It takes two faults at once to show."""

    def usable(self, k, packets):
        return [packet for packet in packets if (packet.sent == k) != packet.repeat]


class TrustsACopyFarTooMuch(Sound):
    """Conservative until a duplicate arrives, and then overconfident."""

    def update(self, k, y, packets):
        x, P = super().update(k, y, packets)
        return x, P * (0.01 if any(packet.repeat for packet in packets) else 2)

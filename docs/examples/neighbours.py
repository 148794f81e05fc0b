import numpy as np

import filterbed


class Neighbours(filterbed.Filter):
    """A Kalman filter on its own and its neighbours' readings. It has a bug, for `filterbed stress` to find."""

    def message(self, k, y):
        self.u, self.U = self.information(k, y)
        return {"u": self.u, "U": self.U}

    def update(self, k, y, packets):
        fresh = [packet for packet in packets if packet.sent == k]
        u = self.u + sum(packet["u"] for packet in fresh)
        U = self.U + sum(packet["U"] for packet in fresh)
        P = np.linalg.inv(np.linalg.inv(self.P) + U)
        return self.x + P @ (u - U @ self.x), P

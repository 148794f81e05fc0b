import numpy as np

import filterbed


class KalmanConsensus(filterbed.Filter):
    """Olfati-Saber's Kalman-consensus filter."""

    class Options(filterbed.Options):
        epsilon: float = 0.1  # how hard a node pulls toward its neighbours

    def message(self, k, y):
        self.u, self.U = self.information(k, y)  # H'R⁻¹y and H'R⁻¹H
        return {"prediction": self.x, "u": self.u, "U": self.U}

    def update(self, k, y, packets):
        fresh = [packet for packet in packets if packet.sent == k and not packet.repeat]
        u = self.u + sum(packet["u"] for packet in fresh)
        U = self.U + sum(packet["U"] for packet in fresh)
        disagreement = sum((packet["prediction"] - self.x for packet in fresh), np.zeros_like(self.x))
        M = np.linalg.inv(np.linalg.inv(self.P) + U)
        gain = self.options.epsilon / (1 + np.linalg.norm(self.P))
        return self.x + M @ (u - U @ self.x) + gain * self.P @ disagreement, M

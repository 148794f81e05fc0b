import numpy as np

import filterbed


class KalmanConsensus(filterbed.Filter):
    """Olfati-Saber's Kalman-consensus filter, for many trials at once."""

    batched = True

    class Options(filterbed.Options):
        epsilon: float = 0.1  # how hard a node pulls toward its neighbours

    def message(self, k, y):
        self.u, self.U = self.information(k, y)  # [trial, state] and [trial, state, state]
        return {"prediction": self.x, "u": self.u, "U": self.U}

    def update(self, k, y, packets):
        u, U, disagreement = self.u, self.U, np.zeros_like(self.x)
        for packet in packets:
            if packet.sent == k and not packet.repeat:
                u = u + packet.arrived[:, None] * packet["u"]
                U = U + packet.arrived[:, None, None] * packet["U"]
                disagreement += packet.arrived[:, None] * (packet["prediction"] - self.x)
        M = np.linalg.inv(np.linalg.inv(self.P) + U)
        gain = self.options.epsilon / (1 + np.linalg.norm(self.P, axis=(1, 2)))
        pull = gain[:, None] * np.matvec(self.P, disagreement)
        return self.x + np.matvec(M, u - np.matvec(U, self.x)) + pull, M

import numpy as np

import filterbed


class Consensus(filterbed.Filter):
    """The information-weighted consensus filter."""

    def step(self, k, y):
        u, U = self.information(k, y)
        Y, N = np.linalg.inv(self.P), len(self.nodes)
        vector, matrix = Y @ self.x + N * u, Y + N * U
        for r in range(self.rounds):
            packets = yield {"vector": vector, "matrix": matrix}
            fresh = [p for p in packets if (p.sent, p.round) == (k, r) and not p.repeat]
            w = {p.sender: 1 / (1 + max(self.degrees[self.name], self.degrees[p.sender])) for p in fresh}
            vector = vector + sum(w[p.sender] * (p["vector"] - vector) for p in fresh)
            matrix = matrix + sum(w[p.sender] * (p["matrix"] - matrix) for p in fresh)
        P = np.linalg.inv(matrix)
        return P @ vector, P

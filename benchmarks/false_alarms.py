"""How often `stress` accuses a sound filter: python benchmarks/false_alarms.py [SEARCHES]

The filter's NEES is exactly 1 on any network, so it has no caution to hide behind. The runs are short and have few
trials, so chance is at its strongest.
"""

import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor

import numpy as np
from scipy import stats

import filterbed

SCENARIO = {
    "steps": 30,
    "burn_in": 5,
    "plant": {"A": [[0.99, 0.1], [-0.1, 0.99]], "Q": 0.01, "x0": [1, 0], "P0": 1},
    "sensor": {"H": [[1, 0]], "R": 0.25},
    "nodes": 3,
    "network": {"topology": "ring"},
}


class Exact(filterbed.Filter):
    """A Kalman filter on its own and its neighbours' readings of this step."""

    batched = True

    def message(self, k, y):
        self.u, self.U = self.information(k, y)
        return {"u": self.u, "U": self.U}

    def update(self, k, y, packets):
        fresh = [packet for packet in packets if packet.sent == k and not packet.repeat]
        u = self.u + sum(packet["u"] * packet.arrived[:, None] for packet in fresh)
        U = self.U + sum(packet["U"] * packet.arrived[:, None, None] for packet in fresh)
        P = np.linalg.inv(np.linalg.inv(self.P) + U)
        return self.x + np.matvec(P, u - np.matvec(U, self.x)), P


def search(seed):
    with tempfile.TemporaryDirectory() as scratch:
        found = filterbed.stress(SCENARIO, filter=Exact, trials=8, seed=seed, out=scratch)
    if found.broken:
        print(f"seed {seed}: {found.reason}", flush=True)
    return found.broken, sum(row["suspect"] for row in found.summary["tried"]), len(found.summary["tried"])


if __name__ == "__main__":
    searches = int(sys.argv[1]) if len(sys.argv) > 1 else 300
    with ProcessPoolExecutor() as pool:
        alarms, suspects, cases = np.sum(list(pool.map(search, range(searches))), axis=0)
    most = stats.beta.ppf(0.95, alarms + 1, searches - alarms)
    print(f"{alarms} false alarms in {searches} searches: at most {most:.2%}, with 95% confidence")
    print(f"a single run would have accused it in {suspects:,} of {cases:,} cases")

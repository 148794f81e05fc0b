"""The docs' Kalman-consensus filter on ring.yaml, as a researcher would write it with numpy alone.

python benchmarks/plain_script.py TRIALS     prints the mean squared error
"""

import sys

import numpy as np

NODES, STEPS, BURN_IN, LOSS, EPSILON = 8, 100, 10, 0.1, 0.1
A, Q, H, R = np.array([[0.99, 0.1], [-0.1, 0.99]]), 0.01 * np.eye(2), np.array([1.0, 0]), 0.25
X0 = np.array([1.0, 0])
OWN_U = np.outer(H, H) / R


def trial(rng):
    w = 0.1 * rng.standard_normal((STEPS, 2))
    v = R**0.5 * rng.standard_normal((STEPS, NODES))
    arrives = (rng.random((STEPS, NODES, 2)) >= LOSS).tolist()
    truth = X0 + rng.standard_normal(2)
    xs, Ps = [X0] * NODES, [np.eye(2)] * NODES
    errors = np.empty((STEPS, NODES, 2))
    for k in range(STEPS):
        us = [H * (y / R) for y in H @ truth + v[k]]
        predictions = list(xs)
        for i, (x, P) in enumerate(zip(predictions, Ps, strict=True)):
            heard = [j % NODES for j, arrived in zip((i - 1, i + 1), arrives[k][i], strict=True) if arrived]
            u = us[i] + sum(us[j] for j in heard)
            U = OWN_U + sum(OWN_U for _ in heard)
            disagreement = sum((predictions[j] - x for j in heard), np.zeros_like(x))
            M = np.linalg.inv(np.linalg.inv(P) + U)
            gain = EPSILON / (1 + np.linalg.norm(P))
            estimate = x + M @ (u - U @ x) + gain * P @ disagreement
            errors[k, i] = estimate - truth
            xs[i], Ps[i] = A @ estimate, A @ M @ A.T + Q
        truth = A @ truth + w[k]
    return (errors[BURN_IN:] ** 2).sum(axis=2).mean()


if __name__ == "__main__":
    generator = np.random.default_rng(0)
    print(np.mean([trial(generator) for _ in range(int(sys.argv[1]))]))

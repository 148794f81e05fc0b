import numpy as np


def f(k, x, T, v):
    return x + T * v * np.array([np.cos(x[2]), np.sin(x[2]), 0])


def skidding(k, x, rng, T, v):
    speed = v * rng.choice([1, 0.3], p=[0.9, 0.1])
    turn = T * (0.4 + 0.3 * np.sin(k * T))
    return f(k, x, T, speed) + rng.normal([0, 0, turn], [0.01, 0.01, 0.03])

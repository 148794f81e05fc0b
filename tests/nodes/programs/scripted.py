"""A command that is a plain Kalman filter, except for the misbehaviour that its first argument names."""

import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np

(quirk,) = sys.argv[1:]
calls_so_far = 0
remembered = {}

MISBEHAVIOURS = {
    "exits": lambda: sys.exit("out of memory, it says"),
    "is_killed": lambda: os.kill(os.getpid(), signal.SIGSEGV),
    "chats": lambda: print("step 3!", flush=True),
    "floods": lambda: [print("y" * 1000) for _ in iter(int, 1)],
    "closes": lambda: (os.close(1), time.sleep(600)),
    "hangs": lambda: time.sleep(600),
}
WRONG_ANSWERS = {
    "short": {"x": [0], "P": [[1]]},
    "ragged": {"x": [0, 0], "P": [[1, 0], [0]]},
    "misspelt": {"x": [0, 0], "p": None},
    "nan": {"x": [None, 0], "P": None},
    "complains": {"error": "the matrix is singular"},
}


def update(call):
    x, P, z, H, R = (np.array(call[name]) for name in "xPzHR")
    gain = P @ H.T @ np.linalg.inv(H @ P @ H.T + R)
    x, P = x + gain @ (z - H @ x), P - gain @ H @ P
    if quirk == "keeps_the_last":  # shares the last trial's estimate between all trials
        x = (x + remembered.get(call["k"] - 1, x)) / 2
        remembered[call["k"]] = x
    if quirk == "keeps_the_first":
        x = remembered.setdefault(call["k"], x)
    if quirk == "rounds_off":
        x = x.round(6)
    if call["k"] == 3:
        MISBEHAVIOURS.get(quirk, bool)()
        if quirk in WRONG_ANSWERS:
            return WRONG_ANSWERS[quirk]
    log = {"calls": calls_so_far, "seed": call["seed"]} if quirk == "none" else None
    return {"x": x.tolist(), "P": P.tolist(), "log": log}


for line in sys.stdin:
    call = json.loads(line, parse_constant=sys.exit)  # NaN and Infinity are not JSON
    if call["call"] == "setup":
        print(f"ready, with {call['options']}", file=sys.stderr, flush=True)
        answer = {"options": ["gain"]}
    elif call["call"] == "message":
        answer = {"send": None}
    else:
        answer = update(call)
        calls_so_far += 1
        if quirk == "hangs_with_a_child" and call["k"] == 3:
            child = subprocess.Popen(["sleep", "600"])
            Path(f"{os.getpid()} {child.pid}.pids").touch()
            time.sleep(600)
    print(json.dumps(answer), flush=True)
    if quirk == "repeats_itself" and call["call"] == "update" and (call["k"], call["trial"]) == (3, 0):
        print(json.dumps(answer), flush=True)

if quirk == "says_goodbye":
    print("goodbye", flush=True)
    time.sleep(600)

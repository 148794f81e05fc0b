"""Measures filterbed beside its peers, in alternating rounds, and prints medians and their ratios.

uv run --group bench python benchmarks/run.py [--rounds 5] [NAME ...]
"""

import argparse
import os
import platform
import statistics
from functools import partial
from pathlib import Path

import peers
from command import run

EXAMPLES = Path(__file__).resolve().parents[1] / "docs/examples"


def medians(rounds, *measurements):
    values = [[measure() for measure in measurements] for _ in range(rounds)]
    return [statistics.median(column) for column in zip(*values, strict=True)]


def show(what, value, other, at_least=None, at_most=None):
    ratio = value / other
    met = ratio >= at_least if at_least else ratio <= at_most
    target = f">= {at_least}" if at_least else f"<= {at_most}"
    print(f"{what:<66}{value:>11,.5g}{other:>11,.5g}{ratio:>8.2f}  {target:<8}{'met' if met else 'MISSED'}", flush=True)


def own_filter(rounds):
    def rate(example, trials):
        filter = f"--filter={EXAMPLES / example}.py:KalmanConsensus"
        return 100 * trials / run("ring", filter, f"--trials={trials}").seconds

    plain, script, batched = medians(
        rounds,
        lambda: rate("kalman_consensus", 500),
        lambda: peers.plain_script(500),
        lambda: rate("kalman_consensus_batched", 5000),
    )
    show("trial-steps/s, the docs' filter, 500 trials, beside a script", plain, script, at_least=1.3)
    show("trial-steps/s, the same batched, 5,000 trials, beside a script", batched, script, at_least=10)


def start_up(rounds):
    times = medians(rounds, lambda: run("fading").seconds, peers.imports)
    show("seconds for `run fading`, beside importing its libraries", *times, at_most=4)


def lockstep(rounds):
    ours, helics, bare = medians(
        rounds,
        lambda: run("fading", "--filter=intersection", "--steps=2000").summary["steps_per_second"],
        lambda: peers.helics(2000),
        lambda: peers.bare_zmq(2000),
    )
    show("steps/s, 1 trial, beside HELICS", ours, helics, at_least=1.7)
    show("steps/s, 1 trial, beside bare pyzmq", ours, bare, at_least=0.4)


def trials(rounds):
    intersection, loop, consensus = medians(
        rounds,
        lambda: 100 * 10_000 / run("fading", "--filter=intersection", "--trials=10000").seconds,
        peers.filterpy_loop,
        lambda: 100 * 3000 / run("fading", "--trials=3000").seconds,
    )
    show("trial-steps/s, intersection, 10,000 trials, beside FilterPy", intersection, loop, at_least=30)
    show("trial-steps/s, fading_consensus, 3,000 trials, beside FilterPy", consensus, loop, at_least=4)


def nonlinear(rounds):
    turn = ("turn", "--set=network.rounds=1", "--trials=1000")
    straight = [
        "--set=plant.A='[1 1 0 0 0; 0 1 0 0 0; 0 0 1 1 0; 0 0 0 1 0; 0 0 0 0 1]'",
        "--set=nodes.*.R=100",
        *(f"--set=nodes.{node}.H=[{node % 2}, 0, {1 - node % 2}, 0, 0]" for node in range(6)),
    ]

    def seconds(*arguments):
        return 100 / run(*turn, *arguments).summary["steps_per_second"]

    filters = {name: name for name in ("intersection", "local", "relay")}
    filters["unscented"] = "{kind: intersection, linearisation: unscented}"
    for label, filter in filters.items():
        flag = f"--filter={filter}"
        times = medians(rounds, partial(seconds, flag), partial(seconds, flag, *straight))
        show(f"seconds, 1,000 trials of a turn beside a line, {label}", *times, at_most=3)


def nodes(rounds):
    def ring(count, **options):
        return run("ring", f"--set=nodes={count}", "--steps=300", **options)

    def node_step(count):
        return 1e6 / count / ring(count).summary["steps_per_second"]

    largest, large, small, start_up, imports = medians(
        rounds,
        *(partial(node_step, count) for count in (1000, 200, 20)),
        lambda: run("ring", "--set=nodes=200").start_up,
        lambda: peers.cold_imports(200, at_once=os.cpu_count()),
    )
    show("microseconds for a node-step, 200 nodes beside 20", large, small, at_most=1.3)
    show("microseconds for a node-step, 1,000 nodes beside 20", largest, small, at_most=2)
    show("MB (PSS) of the largest of 200 nodes, beside 25", ring(200, watch_memory=True).peak_of_a_node, 25, at_most=1)
    show("seconds to start and stop 200 nodes, beside 200 cold imports", start_up, imports, at_most=0.25)


def growth(rounds):
    for flag, size in (("steps", 10_000), ("trials", 10_000)):
        commands = [("fading", "--filter=intersection", f"--{flag}={count}") for count in (10 * size, size)]
        runs = [run(*command, watch_memory=True) for command in commands]  # one round, since it takes minutes
        show(f"seconds, {10 * size:,} {flag} beside {size:,}", *(each.seconds for each in runs), at_most=10)
        peaks = [each.peak for each in runs]
        show(f"peak MB (PSS) of all processes, {10 * size:,} {flag} beside {size:,}", *peaks, at_most=1.3)


def realtime(rounds):
    def overruns(period):
        arguments = ("fading", "--filter=intersection", "--clock=realtime", f"--set=period={period}ms", "--steps=500")
        return 100 * run(*arguments).summary["overruns"] / (5 * 500)

    shortest = None
    for period in (10, 7, 5, 4, 3, 2, 1):
        share, floor = medians(rounds, lambda p=period: overruns(p), lambda p=period: peers.sleepers(p / 1000, 500))
        show(f"% of node-steps that overran at {period} ms, beside 1", share, 1, at_most=1)
        print(f"  processes that only sleep overran {floor:.2g}%")
        if share >= 1:
            break
        shortest = period
    print(f"the shortest period that holds: {shortest} ms")


BENCHMARKS = {
    each.__name__: each for each in (own_filter, start_up, lockstep, trials, nonlinear, nodes, growth, realtime)
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"any of {', '.join(BENCHMARKS)}; all by default")
    parser.add_argument("--rounds", type=int, default=5)
    options = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or every start would compile its imports
    if unknown := set(options.names) - set(BENCHMARKS):
        parser.error(f"no such benchmark: {', '.join(unknown)}")
    print(f"{platform.system()} {platform.machine()}, {os.cpu_count()} cores, Python {platform.python_version()}")
    print(f"{'':<66}{'filterbed':>11}{'beside':>11}{'ratio':>8}  target")
    for name in options.names or BENCHMARKS:
        BENCHMARKS[name](options.rounds)

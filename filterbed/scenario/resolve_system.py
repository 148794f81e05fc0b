"""The plant and its sensors, from checked sections to their part of the plan."""

from typing import Any

from filterbed.errors import counted
from filterbed.inputs import limits
from filterbed.inputs.document import Document, Key
from filterbed.inputs.values import MatrixText
from filterbed.model.model import Model, Plan
from filterbed.scenario import sections
from filterbed.scenario.shapes import Shapes, Size, covariance_flaw

_IDENTITY = MatrixText("identity", [[1.0]])
_TABLE_COLUMNS = ("trial", "step", "node", "covariance")  # states are columns beside these


class Settings:
    """One node's keys laid over the `sensor` defaults, each remembering where it was written."""

    def __init__(self, position: int, node: sections.Node, defaults: sections.Sensor, listed: bool) -> None:
        self.name = node.name or str(position + 1)
        self.own: Key = ("nodes", position) if listed else ("sensor",)
        self._node, self._defaults = node, defaults

    def _is_own(self, name: str) -> bool:
        return any(getattr(self._node, key) is not None for key in (name, sections.ALTERNATIVES.get(name, name)))

    def __getitem__(self, name: str) -> Any:
        return getattr(self._node if self._is_own(name) else self._defaults, name)

    def key(self, name: str) -> Key:
        return (*self.own, name) if self._is_own(name) or self[name] is None else ("sensor", name)


def state_names(plant: sections.Plant) -> list[str]:
    return plant.states or [f"x{i + 1}" for i in range(_count_states(plant))]


def _count_states(plant: sections.Plant) -> int:
    if plant.A.shape:
        return plant.A.shape[0]
    return len(plant.states or ()) or (plant.P0.shape[0] if plant.P0.shape else len(plant.x0))


def _per_state(states: int) -> Size:
    return states, f"the plant has {counted(states, 'state')}"


def resolve_plant(document: Document, shapes: Shapes, plant: sections.Plant) -> Plan:
    n = _count_states(plant)
    if n > limits.DIMENSION:
        document.complain(("plant",), f"has {n:,} states; the limit is {limits.DIMENSION}")
        document.stop_on_problems()
    states = _per_state(n)
    names = state_names(plant)
    if len(names) != n:
        document.complain(("plant", "states"), f"has {counted(len(names), 'name')}, but A has {counted(n, 'row')}")
    if len(set(names)) < len(names) or set(names) & set(_TABLE_COLUMNS):
        document.complain(("plant", "states"), f"must differ from each other and from {', '.join(_TABLE_COLUMNS)}")
    B = shapes.matrix(("plant", "B"), plant.B or _IDENTITY, states, None)
    noises = states if plant.B is None else (len(B[0]), f"B has {counted(len(B[0]), 'column')}") if B else None
    return {
        "states": names,
        "A": shapes.matrix(("plant", "A"), plant.A, states, (n, f"it has {counted(n, 'row')} and must be square")),
        "B": B,
        "Q": shapes.matrix(("plant", "Q"), plant.Q, noises, noises, covariance=True),
        "x0": shapes.vector(("plant", "x0"), plant.x0, states),
        "P0": shapes.matrix(("plant", "P0"), plant.P0, states, states, covariance=True),
        "nonlinearity": [
            [
                shapes.vector(("plant", "nonlinearity", i, "direction"), term.direction, states),
                shapes.vector(("plant", "nonlinearity", i, "weights"), term.weights, states),
                term.variance,
            ]
            for i, term in enumerate(plant.nonlinearity)
        ],
        "multiplicative": [
            [shapes.matrix(("plant", "multiplicative", i, "G"), term.G, states, states), term.variance]
            for i, term in enumerate(plant.multiplicative)
        ],
    }


def resolve_sensor(document: Document, shapes: Shapes, node: Settings, plant: Plan | None, every: int) -> Plan:
    """Without a usable plant, the checks that need its sizes are left out."""
    n = len(plant["A"]) if plant and plant["A"] else None
    states = _per_state(n) if n else None
    plan: Plan = {"name": node.name, "every": every, "schedule": node["schedule"], **_gains(node)}

    def matrix(name: str, rows: Size, columns: Size, covariance: bool = False) -> Any:
        text = node[name]
        plan[name] = text and shapes.matrix(node.key(name), text, rows, columns, covariance)
        return plan[name]

    def vector(name: str, size: Size) -> Any:
        plan[name] = node[name] and shapes.vector(node.key(name), node[name], size)
        return plan[name]

    m = None
    if vector("range_to", None):
        m, plan["H"] = 1, [[0.0] * (n or 1)]
        if n and len(plan["range_to"]) > n:
            document.complain(node.key("range_to"), f"has {len(plan['range_to'])} entries, but the plant has {n}")
    elif node["H"] is not None:
        m = node["H"].shape[0] if node["H"].shape else n
        matrix("H", None, states)
    elif node["range_to"] is None:
        document.complain(node.key("H"), "is missing; a sensor needs H or range_to")
    if node["R"] is None:
        document.complain(node.key("R"), "is missing")

    m = m if m and m <= limits.DIMENSION else None
    components = noises = (m, f"the sensor reads {counted(m, 'component')}") if m else None
    if D := matrix("D", components, None):
        noises = (len(D[0]), f"D has {counted(len(D[0]), 'column')}")
    elif node["D"] is not None:
        noises = None
    plan["D"] = D or _IDENTITY.expand(m or 1)
    matrix("R", noises, noises, covariance=True)
    Q = plant and plant["Q"]
    matrix("S", (len(Q), f"Q has {counted(len(Q), 'row')}") if Q else None, noises)
    plan["bias"] = vector("bias", components) or [0.0] * (m or 1)
    for name in ("resolution", "saturation"):
        if vector(name, components) and min(plan[name]) <= 0:
            document.complain(node.key(name), "must be above 0")
    vector("x0", states)
    matrix("P0", states, states, covariance=True)
    if node["columns"] and m and len(node["columns"]) != m:
        document.complain(node.key("columns"), f"must name {counted(m, 'column')}, one for each component")
    return plan


def _gains(node: Settings) -> Plan:
    pairs = [(1.0, 1.0)]
    if node["detection"] is not None:
        pairs = [(0.0, 1 - node["detection"]), (1.0, node["detection"])]
    elif node["fading"] is not None:
        pairs = list(zip(node["fading"].gains, node["fading"].probabilities, strict=True))
    total = sum(probability for _, probability in pairs)
    pairs = [(gain, probability / total) for gain, probability in pairs if probability > 0]
    return {"gains": [pair[0] for pair in pairs], "probabilities": [pair[1] for pair in pairs]}


def resolve_cross_covariance(document: Document, shapes: Shapes, text: MatrixText, nodes: list[Plan]) -> Any:
    sizes = {len(node["R"]) for node in nodes if node["R"]}
    if len(sizes) > 1:
        document.complain(("cross_covariance",), "needs every node to have an R of the same size")
    if len(sizes) != 1:
        return None
    size = (min(sizes), f"each node has {counted(min(sizes), 'noise')}")
    rows = shapes.matrix(("cross_covariance",), text, size, size)
    return rows if rows and any(entry != 0 for row in rows for entry in row) else None


def check_joint_noise(document: Document, shapes: Shapes, model: Model, key: Key) -> None:
    """Q, each R, each S and the cross covariance must together be one covariance."""
    plan = model.plan
    size = len(plan["plant"]["Q"]) + sum(len(node["R"]) for node in plan["nodes"])
    if size > limits.JOINT_NOISE:
        document.complain(key, f"correlates {size:,} noises; the limit is {limits.JOINT_NOISE:,}")
        return
    parts = [plan["plant"]["Q"], plan["cross_covariance"], *(node[name] for node in plan["nodes"] for name in "RS")]
    varies = any(isinstance(entry, str) for rows in parts for row in rows or () for entry in row)
    if varies and not shapes.afford(10_000 + size**3 // 10):
        document.complain(key, f"takes the expressions past {limits.EXPRESSION_WORK:,} operations over the run")
        return
    for k in range(model.steps if varies else 1):
        if flaw := covariance_flaw(model.joint_noise(k, list(range(len(model.names))))[None]):
            when = f" at k = {k}" if varies else ""
            document.complain(key, f"is too large for Q and R: the joint noise covariance {flaw[1]}{when}")
            return

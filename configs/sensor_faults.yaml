# A sensor sticks, drifts, falls silent and throws outliers, in turn.
steps: 200
trials: 100
burn_in: 20
period: 10ms

plant:
  states: [position, velocity]
  A: [[1, 0.1], [0, 0.95]]
  Q: {diag: [0.001, 0.02]}
  x0: [0, 1]
  P0: 1

# Only nodes 1 and 2 see the position; the others need the network for it.
sensor: {R: 0.1}
nodes:
  - H: [[1, 0]]
  - H: [[1, 0]]
  - H: [[0, 1]]
  - H: [[0, 1]]
  - H: [[0, 1]]

network: {topology: ring, loss: 0.05}

faults:
  - {kind: sensor, node: 1, mode: stuck, start: 30, end: 50}
  - {kind: sensor, node: 1, mode: drift, rate: 0.05, start: 75, end: 95}
  - {kind: sensor, node: 1, mode: silent, start: 120, end: 140}
  - {kind: sensor, node: 1, mode: outliers, size: 5, probability: 0.2, start: 160, end: 180}

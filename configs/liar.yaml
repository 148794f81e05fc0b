# One node of a ring sends false data for a while: it shifts the position in the predictions that it sends.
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
  - {kind: tamper, node: 4, field: prediction, mode: offset, value: [0.5, 0], start: 60, end: 120}

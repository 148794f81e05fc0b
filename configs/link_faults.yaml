# On a line of nodes, one link is cut for a while and later turns slow and lossy.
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

network: {topology: line, loss: 0.05}

faults:
  - {kind: link, from: 2, to: 3, start: 40, end: 80}
  - {kind: link, from: 2, to: 3, start: 120, end: 160, loss: 0.6, delay: 150ms}

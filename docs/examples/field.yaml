# A cart on a rail. Node 1 measures its position well, and the other two rely on its packets.
steps: 600
burn_in: 20
period: 50ms
score: position

plant:
  states: [position, velocity]
  A: [[1, 0.05], [0, 0.95]]
  Q: {diag: [0.1, 0.01]}
  x0: [0, 0]
  P0: 1

sensor: {H: [[1, 0]], R: 25}
nodes: [{R: 0.01}, {}, {}]

network: {topology: full}

filter: {kind: relay, window: 6}

# Bursts of loss, heavy-tailed delay, duplicates, corruption and too little bandwidth.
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

network:
  topology: ring
  loss: {kind: gilbert_elliott, p: 0.05, r: 0.25}
  delay: {kind: pareto, scale: 4ms, shape: 1.5, correlation: 0.5}
  duplicate: 2%
  corrupt: 1%
  bandwidth: {rate: 128kbit/s, queue: 4}

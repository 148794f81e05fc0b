steps: 150
trials: 50
burn_in: 10
period: T s
parameters: {T: 0.1, v: 1.5}
score: [x, y]

plant:
  states: [x, y, theta]
  position: [x, y]
  angles: theta
  f:
    - x + T*v*cos(theta)
    - y + T*v*sin(theta)
    - theta
  input: [0, 0, T*(0.4 + 0.3*sin(k*T))]
  Q: {diag: [1e-4, 1e-4, 1e-3]}
  x0: [0, -4, 0]
  P0: {diag: [0.25, 0.25, 0.05]}

sensor:
  h: [distance, bearing]
  R: {diag: [(0.05 + 0.02*distance)^2, 0.02^2]}
  sees: distance < 8
nodes:
  - position: [-6, -6]
  - position: [6, -6]
  - position: [6, 6]
  - position: [-6, 6]

network: {topology: ring, loss: 20%}

# A coordinated turn at an unknown rate w, watched by three ranges and three bearings.
steps: 100
burn_in: 10
score: [x, y]
parameters: {T: 1, q: 0.1}

plant:
  states: [x, vx, y, vy, w]
  position: [x, y]
  f:
    - x + T*vx*sinc(w*T) - T*vy*sin(w*T/2)*sinc(w*T/2)
    - vx*cos(w*T) - vy*sin(w*T)
    - y + T*vx*sin(w*T/2)*sinc(w*T/2) + T*vy*sinc(w*T)
    - vx*sin(w*T) + vy*cos(w*T)
    - w
  Q: "[q*T^3/3 q*T^2/2 0 0 0; q*T^2/2 q*T 0 0 0; 0 0 q*T^3/3 q*T^2/2 0; 0 0 q*T^2/2 q*T 0; 0 0 0 0 1e-6*T]"
  x0: [0, 50, -600, 0, 0.08]
  P0: {diag: [100, 10, 100, 10, 1e-5]}

nodes:
  - {position: [-2000, 0], h: distance, R: 100}
  - {position: [-1000, -1800], h: bearing, R: 1e-4}
  - {position: [1000, -1800], h: distance, R: 100}
  - {position: [2000, 0], h: bearing, R: 1e-4}
  - {position: [1000, 1800], h: distance, R: 100}
  - {position: [-1000, 1800], h: bearing, R: 1e-4}

network: {topology: ring}

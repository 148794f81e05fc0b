# Written by `filterbed compose`. Start it with `docker compose up --build`; results go to ./runs.
services:
  coordinator:
    build: "."
    command: ["coordinator", "fading", "--listen", "0.0.0.0:5555", "--trusted-network", "--drop-root"]
    user: "0"
    volumes: ["./runs:/work/runs"]
    depends_on: ["plant", "node-1", "node-2", "node-3", "node-4", "node-5"]
    stop_grace_period: "2m"
  plant:
    build: "."
    command: ["plant", "--coordinator", "coordinator:5555", "--trusted-network"]
  node-1:
    build: "."
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "1"]
  node-2:
    build: "."
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "2"]
  node-3:
    build: "."
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "3"]
  node-4:
    build: "."
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "4"]
  node-5:
    build: "."
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "5"]
networks:
  default:
    internal: true  # no way in or out, which is why it can be trusted

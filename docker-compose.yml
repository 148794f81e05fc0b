# Written by `filterbed compose`. Start it with `docker compose up --build`; results go to ./runs.
# With --exit-code-from, the first container to exit ends the run, even a node that you kill.
services:
  coordinator:
    image: "filterbed"
    pull_policy: "never"
    command: ["coordinator", "fading", "--listen", "0.0.0.0:5555", "--trusted-network", "--drop-root"]
    user: "0"
    volumes: ["./runs:/work/runs"]
    depends_on: ["plant", "node-1", "node-2", "node-3", "node-4", "node-5"]
    stop_grace_period: "2m"
    environment: ["FILTERBED_KEY"]
  plant:
    image: "filterbed"
    pull_policy: "never"
    build: {"context": ".", "args": {"PACKAGES": ""}}
    command: ["plant", "--coordinator", "coordinator:5555", "--trusted-network"]
    environment: ["FILTERBED_KEY"]
  node-1:
    image: "filterbed"
    pull_policy: "never"
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "1"]
    environment: ["FILTERBED_KEY"]
  node-2:
    image: "filterbed"
    pull_policy: "never"
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "2"]
    environment: ["FILTERBED_KEY"]
  node-3:
    image: "filterbed"
    pull_policy: "never"
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "3"]
    environment: ["FILTERBED_KEY"]
  node-4:
    image: "filterbed"
    pull_policy: "never"
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "4"]
    environment: ["FILTERBED_KEY"]
  node-5:
    image: "filterbed"
    pull_policy: "never"
    command: ["node", "--coordinator", "coordinator:5555", "--trusted-network", "5"]
    environment: ["FILTERBED_KEY"]
networks:
  default:
    internal: true  # no way in or out, which is why it can be trusted

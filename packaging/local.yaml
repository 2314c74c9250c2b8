# The configuration of flowproof-local.service. Each key is a flag of `flowproof monitor --help`, with _ for -.
# Check it with `flowproof config check FILE`, and apply it with `systemctl reload flowproof-local`.
version: 1
local: true

# The page, the API and /metrics. Any other address needs a token_file.
http: 127.0.0.1:8650
# token_file: token

# Without this, every bridge is watched.
# bridge: [br-int, br-ex]

# Probes a second for each bridge.
rate: 1000

# A folder of NAME.flows, if the bridges should hold fixed rules. Paths are relative to this file.
# expect: flows

format_version: 1
base: volumes
network:
  channels: [4]
  memory: 1
  stages: 3
  volume_stages: 2
  neighbours: 1
  robust: true
  closing: true
  volume_network: true
  planes: 2
training:
  learning_rate: 2e-2
  pool: 1
  epochs: 2
  checkpointing: true
  restart_phases: true
  phases: [{sizes: [16]}]
  samples:
    short_scans: 0.1
    flawed: 0.2
    machined: 0.05
    exact: 0.05
    truncated: 0.05
    volumes: 0.5
    varied_volumes: true
    balanced: true

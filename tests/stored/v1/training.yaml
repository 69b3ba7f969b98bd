format_version: 1
base: compact
network: {channels: [16], memory: 1, stages: 4}
training: {pool: 2, phases: [{sizes: [16]}]}

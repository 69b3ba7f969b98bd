compact:
  training:
    learning_rate: 1.5e-3
    pool: 24
    pool_stages: [6, 8, 8, 8, 8, 10, 16]
    phases:
      - {share: 0.3, sizes: [128, 128, 192]}
      - {share: 0.5, sizes: [192, 256]}
      - {share: 0.2, sizes: [256, 256, 256, 512]}
    samples:
      views: [16, 512]
      usual_views: [24, 144]
      noisy: 0.4
      photons: [1e4, 1e7]
      mismatched: 0.4
      synthetic: 0.12
      unusual: 0.33
# For a run that starts from trained weights, and so has no use for the smallest crops.
continued:
  base: compact
  training:
    learning_rate: 1.2e-3
    phases:
      - {share: 0.7, sizes: [192, 256]}
      - {share: 0.3, sizes: [256, 256, 256, 512]}
# The same, for real detectors and for volumes.
real:
  base: continued
  network: {neighbours: 2, robust: true}
  training:
    learning_rate: 7e-4
    phases:
      - {share: 0.8, sizes: [192, 192, 256]}
      - {share: 0.2, sizes: [192, 256, 256, 256, 512]}
    samples:
      balanced: true
      flawed: 0.3
      machined: 0.07
      exact: 0.06
      truncated: 0.05
      volumes: 0.25
# To end with. `real` alone costs half a decibel on patients, so they get most of the scans again.
settled:
  base: real
  training:
    learning_rate: 4.5e-4
    phases:
      - {share: 0.5, sizes: [192, 256, 256]}
      - {share: 0.5, sizes: [256, 256, 256, 256, 512]}
    samples:
      flawed: 0.14
      noisy: 0.28
      synthetic: 0.05
      unusual: 0.2
      machined: 0.03
      exact: 0.03
      truncated: 0.03
      volumes: 0.18
# For some minutes on your own objects. It is the default with --weights.
adapt:
  base: compact
  training:
    learning_rate: 5e-4
    pool: 12
    phases: [{sizes: [128, 192]}]
    samples: {flawed: 0.2, volumes: 0.5, synthetic: 0.02, unusual: 0.15}

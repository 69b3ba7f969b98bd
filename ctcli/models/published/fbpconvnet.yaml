paper:
  network: {channels: [64, 128, 256, 512, 1024]}
  training:
    learning_rate: 1e-4
    final_learning_rate: 1e-6
    betas: [0.9, 0.999]
    batch: 4
    epochs: 100
    samples: {geometry: admm, views: [64, 64]}
compact:
  network: {channels: [32, 48, 64, 80, 96], folding: 2, settle: 300}
  training:
    phases:
      - {share: 0.15, sizes: [128, 192]}
      - {share: 0.3, sizes: [256]}
      - {share: 0.55, sizes: [256, 512]}

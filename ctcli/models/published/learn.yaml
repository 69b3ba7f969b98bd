paper:
  network: {stages: 50, filters: 48, kernel: 5}
  training:
    learning_rate: 1e-4
    final_learning_rate: 1e-6
    betas: [0.9, 0.999]
    batch: 1
    epochs: 100
    checkpointing: true
    samples: {geometry: admm, views: [64, 64]}
compact:
  network: {stages: 10, filters: 48, kernel: 3, folding: 2, data_iterations: 3}
  training: {pool: 24}

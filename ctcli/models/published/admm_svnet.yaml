paper:
  network: {stages: 20, channels: [32, 64, 128]}
  training:
    learning_rate: 1e-4
    final_learning_rate: 3e-6
    step_size_learning_rate: 1e-8
    betas: [0.9, 0.999]
    batch: 5
    epochs: 100
    checkpointing: true
    samples: {geometry: admm, views: [64, 64]}
compact:
  network:
    stages: 6
    channels: [32, 48, 64]
    folding: 2
    features: 4
    data_iterations: 4
    settle: 300
    theta: 0.1
    psi: 0.1
    gamma: 0.1
  training: {pool: 24, step_size_learning_rate: 1e-4}

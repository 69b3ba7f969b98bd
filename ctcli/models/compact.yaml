# How every `compact` network trains on a CPU, unless its own file says otherwise.
training:
  optimizer: muon
  learning_rate: 2e-3
  final_learning_rate: 1e-5
  weight_decay: 0.02
  log_loss: true
  batch: 1
  phases:
    - {share: 0.35, sizes: [128, 192]}
    - {share: 0.45, sizes: [256]}
    - {share: 0.2, sizes: [256, 512]}
  samples: {noisy: 0.35, mismatched: 0.3, synthetic: 0.05}

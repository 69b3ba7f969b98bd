paper:
  network: {base: 32, channels: [64, 128, 256, 512], layers: [2, 2, 2, 2], data_iterations: 1}
  training:
    learning_rate: 1e-3
    final_learning_rate: 1e-5
    betas: [0.9, 0.999]
    batch: 2
    phases: [{train: enhancer, share: 0.3}, {train: whole, share: 0.7}]
    epochs: 100
    checkpointing: true
    samples: {geometry: aapm, views: [128, 128]}
# The rows of the paper's Table 2, at its sizes.
paper-unet:
  base: paper
  network: {attention: none, channels: [72, 144, 288, 576]}
paper-softmax:
  base: paper
  network: {attention: softmax, layers: [2, 2, 4, 3]}
compact:
  network:
    base: 32
    channels: [32, 48, 64]
    layers: [0, 1, 1]
    heads: 2
    mlp_ratio: 2
    groups: 4
    folding: 2
    consistency_channels: 16
    data_iterations: 4
  training:
    pool: 24
    phases:
      - {train: enhancer, share: 0.1, sizes: [128, 192]}
      - {share: 0.25, sizes: [128, 192]}
      - {share: 0.45, sizes: [256]}
      - {share: 0.2, sizes: [256, 512]}

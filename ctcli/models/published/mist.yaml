paper: &paper
  network:
    sinogram_channels: [36, 72, 144, 288]
    image_channels: [36, 72, 144, 288]
    edge_channels: 32
    edge_blocks: 8
    embedding: 96
    patch: 2
    window: 8
    layers: [6, 6, 6, 6]
    heads: [6, 6, 6, 6]
    equal_size: true
  training:
    learning_rate: 2.5e-4
    final_learning_rate: 2.5e-4
    batch: 1
    epochs: 50
    samples: {geometry: mist, views: [48, 48]}
paper-b: *paper
paper-t:
  base: paper
  network: {layers: [2, 2, 6, 2], heads: [3, 6, 12, 24]}
paper-s:
  base: paper
  network: {layers: [2, 2, 18, 2], heads: [3, 6, 12, 24]}
paper-l:
  base: paper
  network: {layers: [8, 8, 8, 8], heads: [8, 8, 8, 8]}
compact:
  network:
    sinogram_channels: [16, 32, 48]
    image_channels: [32, 48, 64]
    folding: 2
    edge_channels: 32
    edge_blocks: 3
    embedding: 64
    patch: 4
    window: 4
    mlp_ratio: 2
    layers: [2, 2]
    heads: [2, 2]
    data_iterations: 4
# For a run that starts from trained weights. Half of its scans are short, as the paper's are.
continued:
  base: compact
  training:
    learning_rate: 1.2e-3
    phases:
      - {share: 0.7, sizes: [192, 256]}
      - {share: 0.3, sizes: [256, 256, 512]}
    samples: {short_scans: 0.5}
# A last, gentler run, with yet more of them. Their data steps converge slowly, so they are longer.
short_scans:
  base: continued
  network: {data_iterations: 8}
  training:
    learning_rate: 5e-4
    samples: {short_scans: 0.8}

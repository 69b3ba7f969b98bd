# A user's module works in true units, so it trains on whole slices in one real scanner.
compact:
  training:
    optimizer: adam
    learning_rate: 1e-3
    samples: {geometry: clinical}

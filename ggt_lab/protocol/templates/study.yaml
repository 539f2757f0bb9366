# How the campaign's cost grows with the number of positives, under two caps on pool size.
#   ggt-lab simulate study.yaml
version: 1
name: first-study
seed: 1
protocol: protocol.yaml  # or the protocol's keys, written here
trials: 20               # raise it and run again: finished trials are kept

sweep:                   # any protocol key, with a list or a range
  pooling.max_pool_size: [16, 32]
  lab.positives: {from: 0, to: 8, step: 4}

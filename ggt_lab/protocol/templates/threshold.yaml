# A simulated campaign for an assay that needs several positives to fire.
# For real plates, change the lab to `{kind: files, controls: {positive: 1, negative: 1}}`.
version: 1
name: threshold-screen
seed: 7
samples: samples.csv

assay:
  model: threshold
  at_least: 3            # with fewer positives than this among all samples, none can be found
  sensitivity: 0.98
  specificity: 0.98

error: 0.01
prevalence: 0.04

lab:
  kind: simulated
  positives: 8

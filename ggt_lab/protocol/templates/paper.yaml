# The protocol of "Generalized Group Testing", with its proof and its price: about 133,000 pools.
version: 1
name: paper
seed: 7
samples: samples.csv
assay: {model: classical}
error: 0.02              # 0.01 for each of the two stages

stages:
  - estimate: {method: lom}          # count the positives by "less or more" questions
  - screen: {design: bernoulli, pools: guaranteed, decoder: rule}

lab:
  kind: simulated
  positives: 4

# A simulated campaign, with the stages that a real lab would use.
#   ggt-lab plan protocol.yaml    what it will cost
#   ggt-lab run protocol.yaml     run it
version: 1
name: first-campaign
seed: 7                  # remove it to draw a new one
samples: samples.csv     # or a count, such as 384

assay:
  model: classical       # one positive is enough to turn a pool
  sensitivity: 0.95
  specificity: 0.98

error: 0.01              # the allowed chance that the final list is wrong in any way
prevalence: 0.01         # what you expect: a hint, never trusted
pooling:
  max_pool_size: 32

lab:
  kind: simulated
  positives: 4           # planted at random, and hidden from the stages

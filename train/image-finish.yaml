# The second stage of the shipped "image" network: more phantoms and more additive noise.
output: runs/image-finish
model:
  start_from: runs/image/network
  learning_rate: 6.0e-4
data:
  sources:
    - ../shared/data/images/cells
    - ../shared/data/images/letters
    - ../shared/data/images/sky
    - phantoms
    - photographs
  weights: [0.22, 0.08, 0.18, 0.42, 0.1]
  noise: { none: 0.03, type1: 0.12, type2: 0.24, type3: 0.07, gaussian: 0.19, shot: 0.35 }
  faults: 0.12
  crop: 40
  batch_size: 6
  steps_per_epoch: 500
  validation_steps: 40
  seed: 1
trainer:
  max_epochs: 5

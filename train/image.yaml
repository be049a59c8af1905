# The first stage of the shipped "image" network. Its model card names the three public sets: put them where the paths say.
output: runs/image
model:
  layers: 16
  prior: conv
  domain: nonnegative
  learning_rate: 2.0e-3
data:
  sources:
    - ../shared/data/images/cells
    - ../shared/data/images/letters
    - ../shared/data/images/sky
    - phantoms
    - photographs
  weights: [0.33, 0.13, 0.2, 0.19, 0.15]
  crop: 40
  batch_size: 6
  steps_per_epoch: 500
  validation_steps: 40
trainer:
  max_epochs: 26

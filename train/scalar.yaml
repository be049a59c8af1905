# The shipped "scalar" network.
output: runs/scalar
model:
  layers: 40
  prior: scalar
  domain: auto
  learning_rate: 5.0e-3
data:
  sources: [phantoms, photographs]
  crop: 32
  batch_size: 6
  num_masks: [4, 4, 4, 4, 6]
  noise: { none: 0.3, type3: 0.5, gaussian: 0.1, shot: 0.1 }
  faults: 0.15
  phase: 0.4
  steps_per_epoch: 200
trainer:
  max_epochs: 5

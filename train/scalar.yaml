# The shipped "scalar" network.
output: runs/scalar
model:
  layers: 11
  prior: scalar
  domain: auto
  learning_rate: 3.0e-3
data:
  sources: [phantoms, photographs]
  weights: [0.3, 0.7]
  shrink_to: 96
  crop: 32
  batch_size: 4
  instruments: { masks: 0.36, uneven_masks: 0.04, holograms: 0.2, scans: 0.2, fourier_ptychography: 0.2 }
  num_masks: [4, 4, 4, 4, 6]
  noise: { none: 0.2, type3: 0.3, gaussian: 0.07, shot: 0.03, photons: 0.4 }
  faults: 0.1
  zingers: 0.3
  specimens: 0.7
  steps_per_epoch: 200
  validation_steps: 16
trainer:
  max_epochs: 2

# The shipped "scalar" network. Its model card names the public set: put it where the path says.
output: runs/scalar
model:
  layers: 11
  prior: scalar
  domain: auto
  learning_rate: 5.0e-3
data:
  sources: [phantoms, photographs, ../shared/data/images/letters, points]
  weights: [0.25, 0.3, 0.2, 0.25]
  shrink_to: 64
  crop: 32
  batch_size: 5
  instruments: { masks: 0.52, uneven_masks: 0.04, holograms: 0.2, scans: 0.12, fourier_ptychography: 0.12 }
  num_masks: [4, 4, 4, 4, 6]
  noise: { none: 0.15, type1: 0.1, type3: 0.2, gaussian: 0.25, shot: 0.05, photons: 0.25 }
  faults: 0.1
  zingers: 0.2
  specimens: 0.5
  steps_per_epoch: 200
  validation_steps: 16
trainer:
  max_epochs: 5

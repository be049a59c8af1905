# The second stage of "field": more scans, and more clean data from masks.
output: runs/field-finish
model:
  start_from: runs/field/network
  learning_rate: 1.8e-3
data:
  sources:
    - ../shared/data/images/photos
    - ../shared/data/images/cells
    - ../shared/data/images/letters
    - ../shared/data/images/sky
    - phantoms
    - photographs
  weights: [0.56, 0.17, 0.03, 0.04, 0.08, 0.12]
  shrink_to: 80
  instruments: { masks: 0.22, uneven_masks: 0.03, holograms: 0.31, scans: 0.37, fourier_ptychography: 0.07 }
  num_masks: [2, 3, 4, 4, 4, 4, 4, 6]
  noise: { none: 0.12, type1: 0.02, type3: 0.03, gaussian: 0.04, photons: 0.79 }
  specimens: 0.92
  faults: 0.06
  zingers: 0.55
  crop: 48
  batch_size: 3
  steps_per_epoch: 200
  validation_steps: 8
  seed: 5
trainer:
  max_epochs: 7

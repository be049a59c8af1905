# The second stage of "image": more photographs and fewer letters, which are learned soonest.
output: runs/image-finish
model:
  start_from: runs/image/network
  learning_rate: 1.2e-3
data:
  sources:
    - ../shared/data/images/photos
    - ../shared/data/images/cells
    - ../shared/data/images/letters
    - ../shared/data/images/sky
    - phantoms
  weights: [0.56, 0.16, 0.01, 0.11, 0.16]
  shrink_to: 128
  instruments: { masks: 0.87, uneven_masks: 0.08, holograms: 0.03, scans: 0.01, fourier_ptychography: 0.01 }
  noise: { none: 0.03, type1: 0.08, type2: 0.08, type3: 0.05, gaussian: 0.14, shot: 0.59, photons: 0.03 }
  faults: 0.1
  zingers: 0.02
  crop: 40
  batch_size: 6
  steps_per_epoch: 400
  validation_steps: 12
  seed: 4
trainer:
  max_epochs: 4

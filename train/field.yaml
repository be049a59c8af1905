# The first stage of "field". Its model card names its start and the public sets: put them where the paths say.
output: runs/field
model:
  start_from: runs/field-start
  learning_rate: 2.0e-3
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
  instruments: { masks: 0.17, uneven_masks: 0.04, holograms: 0.38, scans: 0.33, fourier_ptychography: 0.08 }
  num_masks: [2, 3, 4, 4, 4, 4, 4, 6]
  noise: { none: 0.1, type1: 0.03, type3: 0.04, gaussian: 0.06, photons: 0.77 }
  specimens: 0.92
  faults: 0.06
  zingers: 0.55
  crop: 48
  batch_size: 3
  steps_per_epoch: 400
  validation_steps: 24
  seed: 3
trainer:
  max_epochs: 2

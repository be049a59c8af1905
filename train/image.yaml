# The first stage of "image". Its model card names its start and the public sets: put them where the paths say.
output: runs/image
model:
  start_from: runs/image-start
  learning_rate: 1.5e-3
data:
  sources:
    - ../shared/data/images/photos
    - ../shared/data/images/cells
    - ../shared/data/images/letters
    - ../shared/data/images/sky
    - phantoms
    - photographs
  weights: [0.44, 0.13, 0.08, 0.11, 0.19, 0.05]
  shrink_to: 128
  instruments: { masks: 0.82, uneven_masks: 0.11, holograms: 0.04, scans: 0.02, fourier_ptychography: 0.01 }
  noise: { none: 0.04, type1: 0.07, type2: 0.09, type3: 0.08, gaussian: 0.13, shot: 0.53, photons: 0.06 }
  faults: 0.12
  zingers: 0.03
  crop: 40
  batch_size: 6
  steps_per_epoch: 400
  validation_steps: 20
  seed: 2
trainer:
  max_epochs: 3

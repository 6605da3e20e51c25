# MTP (Cui et al., 2019), as the nuScenes devkit builds it. See docs/reference/papers.md.
#   mfjax train mtp size=small --data DATA --out RUN
#
# The winner is the nearest mode that ends within 5 degrees of the truth's bearing, or else a random
# one. The number of steps, and the drop of the learning rate half-way, are our choices.

extends: raster-lstm

model:
  modes: 16
  encoder: {kind: present}
  interaction: {width: 0}
  decoder: {width: 4096}

loss: {error: smooth_l1, winner: angle}
optimizer: {schedule: step, learning_rate: 1.0e-4, floor: 0, stages: 2, decay: 0.1, weight_decay: 0}

small:
  model: {interaction: {width: 0}, decoder: {width: 256}}
  loss: {error: smooth_l1}

# Trajectron++ (Salzmann et al., 2020), with its map and dynamics. See docs/reference/papers.md.
#   mfjax train trajectron++ size=small --data DATA --out RUN
#
# Our own readings:
# - States are in the target's frame, so training need not rotate scenes.
# - The unicycle starts from the recorded heading, which is steadier at rest than the velocity's.
# - A pedestrian's control is added to its present velocity.
# - The map is the RGB raster, and one dropout rate covers all the encodings.
# - Gradients are clipped by their norm, and not by value.

model: {name: trajectron++, modes: 25, width: 32, decoder_width: 128}

features:
  neighbours: {count: 32, radius_m: 30}
  raster:  # 100 x 100 pixels.
    ahead_m: 30
    behind_m: 3.3333333
    left_m: 16.6666667
    right_m: 16.6666667
    resolution_m: 0.33333333
    layers: [drivable_area, lane_dividers, road_dividers]
    agents: false

# The paper adds the information to a sum over 12 steps, and `elbo` is their mean. Without
# `mixture`, two wide Gaussians take all the probability, and the other values never learn.
loss: {error: distance, elbo: 1, information: 0.083, mixture: 1, regression: 0, classification: 0, history: 0}
# The rate falls by 0.9999 a step. The number of steps is our choice.
optimizer: {schedule: step, learning_rate: 3.0e-3, stages: 100, decay: 0.98, clip_norm: 5}
train: {steps: 20000, batch_size: 256, evaluate_every: 2000}

small:
  model:
    decoder_width: 32
    channels: [12, 16, 8]
    kernels: [4, 3, 3]
    strides: [4, 2, 1]
    dropout: 0.1
    order: expected_error
  features:
    neighbours: {count: 8}
    raster: {ahead_m: 56, behind_m: 8, left_m: 32, right_m: 32, resolution_m: 1.0, oversample: 2}
  data: {mirror: true}
  optimizer: {schedule: cosine, learning_rate: 5.0e-3, weight_decay: 0.05}
  train: {steps: 1500, batch_size: 32, evaluate_every: 1500}

# WaleNet (Geisslinger et al., 2021), which Gollreiter compares with. See docs/reference/papers.md.
#   mfjax train walenet size=small --data DATA --out RUN
#   mfjax evaluate RUN --data DATA --split test \
#       --adapt-steps 1 --support agent --online --step-size 2e-4
#
# Our own readings:
# - The history is the data set's, where the original has 3 s, and a step holds the velocity too.
# - The map is the RGB raster of the road and its markings, where the original draws grey lines.
# - The deviations are those of the other presets. The original's likelihood lacks a factor of 1/2,
#   which doubles its variances.
# - Online, it takes a step at each forecast, on up to 8 earlier ones. The original recomputes every
#   fifth forecast after 1, 2, 3 and 4 s.

benchmark: commonroad
model: {name: walenet, width: 32}

features:
  neighbours: {count: 20, radius_m: 40}
  raster:  # 256 x 256 pixels.
    ahead_m: 64
    behind_m: 64
    left_m: 64
    right_m: 64
    resolution_m: 0.5
    layers: [drivable_area, lane_dividers]
    agents: false

# The original trains on the squared error and then on the likelihood. Here both train at once.
loss: {error: squared, covariance: 0.1, classification: 0, history: 0}
optimizer: {schedule: constant, learning_rate: 1.5e-4, clip_norm: 10}
train: {steps: 60000, batch_size: 128, evaluate_every: 5000}  # The number of steps is our choice.

small:
  model: {channels: [8, 16, 16, 32]}
  features:
    neighbours: {count: 4}
    raster: {ahead_m: 42, behind_m: 6, left_m: 24, right_m: 24, resolution_m: 2.0, oversample: 4}
  data: {holdout: 0, mirror: true}  # A scenario has thousands of targets to validate on.
  loss: {error: distance}
  optimizer: {schedule: cosine, learning_rate: 3.0e-3, beta2: 0.99, weight_decay: 0.01, clip_norm: 5}
  train: {steps: 3000, batch_size: 32, evaluate_every: 3000}

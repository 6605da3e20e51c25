# Baldelomar (2023), the ST-Transformer of Tables 4.1 to 4.5. See docs/reference/papers.md.
#   mfjax train st-transformer size=small --data DATA --out RUN
#
# Files and metrics take each target's forecast from the pass that is centred on it. Our own
# readings:
# - The origin is the target, and not the recording car. The neighbours are any motor vehicles.
# - All the agents' bitmaps share the target's view, whose size is our choice.
# - `rotated` draws a fresh angle for each example, where the thesis has four fixed copies.
# - With several modes, the one nearest the target's truth wins for all the agents.

benchmark: shifts
model: {name: st-transformer, width: 256, heads: 8, filters: [16, 16, 16, 1], kernels: [5, 5, 5, 7]}

features:
  neighbours: {count: 5, radius_m: 70, motorised_only: true}
  raster: {ahead_m: 50, behind_m: 50, left_m: 50, right_m: 50, resolution_m: 0.390625}  # 256 px.

loss: {error: squared, regression: 0.5, neighbours: 0.5, classification: 0, history: 0}
# The peak is 256^-0.5 x 1500^-0.5, after 1,500 of the steps.
optimizer: {schedule: inverse_sqrt, learning_rate: 1.6137e-3, warmup: 0.001953125, beta2: 0.99, epsilon: 1.0e-9}
train: {steps: 768000, batch_size: 64, evaluate_every: 6000}  # 130 epochs of Shifts.

small:
  model: {width: 32, heads: 2, filters: [8, 16, 16, 8], kernels: [3, 3, 3, 3]}
  features:
    neighbours: {count: 3, radius_m: 50}
    raster: {ahead_m: 52, behind_m: 12, left_m: 32, right_m: 32, resolution_m: 2.0, oversample: 2}
  data: {mirror: true}
  loss: {error: distance, regression: 1, neighbours: 0.25}
  optimizer: {schedule: cosine, learning_rate: 3.0e-3, warmup: 0.05, clip_norm: 5}
  train: {steps: 3000, batch_size: 32, evaluate_every: 1000}

variants:  # Tables 4.5 and 4.6, and what chapter 5 proposes.
  no-cnn: {features.raster: null}
  time-only: {features.raster: null, model.spatial_layers: 0}
  rotated: {data.rotate_deg: 180}
  five-modes: {model.modes: 5, loss.classification: 1}

# The recipe of the model that comes with mfjax. See docs/reference/nuscenes-small.md.
#   mfjax train nuscenes-small --data DATA --out RUN

model:
  name: pathfinder
  ensemble_size: 6
  refinement_steps: 3
  width: 80
  piece_width: 32
  neighbour_width: 24
  dropout: 0.2
  order: balanced
  kept_modes: 10
  blend_modes: true
  confidence: 0.6

features:  # The window is fixed, so that the shipped weights fit whatever data they are fine-tuned on.
  history_s: 2
  future_s: 6
  rate_hz: 2
  neighbours: {count: 12, radius_m: 70, motorised_only: true}
  raster:
    ahead_m: 72
    behind_m: 8
    left_m: 40
    right_m: 40
    resolution_m: 1.0
    oversample: 2
    layers: [drivable_area, lane_dividers, road_dividers]
    agents: false

data: {mirror: true, other_moments: 0.4, drop_map: 0.1, cut_history: 0.05, holdout: 0}
loss: {mixture: 1, temperature_m: 0.5, intermediate: 0.3, regression: 0, classification: 0, history: 0}
optimizer: {kind: muon, learning_rate: 4.0e-3, warmup: 0.04, beta2: 0.99, weight_decay: 0.1, clip_norm: 5}
train: {steps: 5000, batch_size: 128}

small:  # One member, for a few minutes: the budget of the ablation.
  model: {ensemble_size: 1}
  data: {holdout: 0.1}
  train: {steps: 1500, evaluate_every: 1500}

variants:  # Each leaves out one idea.
  no-map: {features.raster: null}
  no-neighbours: {features.neighbours: null}
  one-refinement: {model.refinement_steps: 1}
  no-intermediate-loss: {loss.intermediate: 0}
  winner-takes-all: {loss: {mixture: 0, regression: 2, classification: 1, error: distance}}
  adam: {optimizer.kind: adam}
  no-dropout: {model.dropout: 0}
  no-mirror: {data.mirror: false}
  targets-only: {data.other_moments: 0}
  whole-inputs: {data.drop_map: 0, data.cut_history: 0}

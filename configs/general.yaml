# A forecaster of whole scenes, for every road user. See docs/reference/general.md.
#   mfjax train general --data DATA --out RUN

model: {name: general, dropout: 0.1}

features:  # The window is fixed, so that the shipped weights fit whatever data they are fine-tuned on.
  history_s: 3
  future_s: 6
  rate_hz: 10
  scene: {agents: 8, neighbours: 12, map_pieces: 24}

data:
  mirror: true
  other_moments: 0.7
  drop_map: 0.35
  drop_lanes: 0.15
  cut_history: 0.3
  sensor_noise: 0.7

loss:
  all_agents: true
  error: distance
  first_mode: 1
  first_five: 1
  regression: 0.3
  classification: 0.2
  spread: 0.1
  history: 0

optimizer: {kind: muon, learning_rate: 3.0e-3, warmup: 0.03, beta2: 0.99, weight_decay: 0.05, clip_norm: 2}
train: {steps: 10000, batch_size: 96, evaluate_every: 2000}

small:  # For a few minutes: enough to see it learn.
  train: {steps: 1500, evaluate_every: 1500}

variants:  # Sizes for TPU slices: see docs/how-to/plan.md. Neither has been trained.
  100m:
    model: {width: 1024, pair_width: 64, heads: 16, depth: 9, expansion: 4, remat: true}
    sharding: {mode: fsdp}
    # Muon needs each matrix whole, and would gather them all.
    optimizer: {kind: adam, learning_rate: 5.0e-4}
    train: {dtype: bfloat16, validation_examples: 16384}
  1b:
    model: {width: 2048, pair_width: 128, heads: 16, depth: 23, expansion: 4, remat: true}
    sharding: {mode: fsdp}
    optimizer: {kind: adam, learning_rate: 3.0e-4}
    train: {dtype: bfloat16, validation_examples: 16384}

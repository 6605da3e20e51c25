# Pathiraja et al., "Ours" of Table V. See docs/reference/papers.md for our departures.
#   mfjax train class-aware size=small --data DATA --out RUN
#
# Our own readings:
# - A target with no neighbours gets zeros from the attention.
# - The paper's weight matrices are a learnt weight for each channel.
# - The ratio of areas is capped at 10, and is 1 where a size is unknown.
# - The score head reads the trajectory through one narrow LSTM that the modes share, and sends no
#   gradient into it.
# - The paper gives no number of modes, widths, batch, number of neighbours or decay of the rate. We
#   take 5 modes, since it scores no more than 5.

model:
  name: composed
  modes: 5
  state_width: 128
  dropout: 0.2
  activation: elu
  encoder: {layers: 2, input_width: 64, input_steps: 3, properties: true}
  backbone: {block: bottleneck, depths: [3, 4, 6, 3], widths: [64, 128, 256, 512], weights: imagenet}
  interaction: {kind: distance_and_area, width: 128}
  decoder: {kind: heads, basis: direct, width: 256}

features:
  neighbours: {count: 10, radius_m: 50}
  raster: {ahead_m: 40, behind_m: 10, left_m: 25, right_m: 25, resolution_m: 0.20833333}  # 240 px.

loss: {error: smooth_l1, winner: angle, history: 0}
optimizer: {kind: nadam, schedule: step, learning_rate: 6.0e-4, stages: 25, decay: 0.9}
train: {steps: 50000, batch_size: 32, evaluate_every: 2000}  # 50 epochs of the challenge's train.

small:
  model:
    state_width: 32
    dropout: 0.1
    encoder: {input_width: 16}
    backbone: {block: basic, stem: patch, depths: [1, 1, 1], widths: [24, 48, 64], weights: null}
    interaction: {width: 64}
    decoder: {width: 64}
  features:
    neighbours: {count: 6}
    raster: {ahead_m: 56, behind_m: 8, left_m: 32, right_m: 32, resolution_m: 1.0, oversample: 2}
  data: {mirror: true}
  optimizer: {learning_rate: 3.0e-3, decay: 0.87, weight_decay: 0.05, clip_norm: 5}
  train: {steps: 8000, batch_size: 64}

variants:  # The rows of Tables I to IV. All of them start from `distance`, which has no area term.
  distance: {model.interaction.kind: learnt_distance}
  without-properties: {model.interaction.kind: learnt_distance, model.encoder.properties: false}
  one-lstm: {model.interaction.kind: learnt_distance, model.encoder.layers: 1}
  target: {model.interaction.kind: none, features.neighbours: null, features.raster: null}
  target-map: {model.interaction.kind: none, features.neighbours: null}
  target-attention: {model.interaction.kind: learnt_distance, features.raster: null}

# Zamora-Anaya and Yang, "Naive" of section 5.1. See docs/reference/papers.md.
#   mfjax train seq2seq-naive size=small --data DATA --out RUN
#
# These hold for all six presets:
# - Positions and velocities each have an embedding, a decoder and a head, and share one encoder.
# - The report's parameter counts include PyTorch's second bias in each LSTM, so `train` prints
#   slightly lower ones.
# - Velocities are differences of positions, so 20 observed steps give the report's 19 inputs.
# - The RMSE is taken for each example and then averaged, so that it does not depend on the batch.
# - size=small turns each path to its heading and rescales it, which a few thousand examples need.

benchmark: argoverse1
model: {name: seq2seq, feed: repeat, embedding: 32, encoder: [64], decoder: [128]}
features: {align_heading: false}
# The paper takes both errors after dividing by 200 m and by 85 m/s.
loss: {error: rmse, regression: 0.005, velocity: 0.011765, classification: 0, history: 0}
optimizer: {schedule: constant, learning_rate: 1.0e-4}
train: {steps: 50000, batch_size: 100, evaluate_every: 2000}  # 30 epochs of the paper's data.

small:
  model: {embedding: 16, encoder: [32], decoder: [64], position_scale_m: 20, velocity_scale_mps: 10}
  features: {align_heading: true}
  data: {mirror: true}
  loss: {regression: 1, velocity: 0.5}
  optimizer: {schedule: cosine, learning_rate: 5.0e-3, weight_decay: 0.01, clip_norm: 5}
  train: {steps: 2000, batch_size: 32, evaluate_every: 500}

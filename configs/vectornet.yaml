# VectorNet (Gao et al., 2020), with six modes. See docs/reference/papers.md.
#   mfjax train vectornet size=small --data DATA --out RUN
#
# The decoder reads the target's own feature beside the attention's output. A vector also holds its
# velocity and the mean velocity from there to the present, or a lane's direction. Lanes carry no
# other attributes.

benchmark: argoverse1
model:
  name: vectornet
  modes: 6
  width: 64
  layers: 3
  decoder: {basis: direct, width: 64, gaussian: true}

features:
  neighbours: {count: 32, radius_m: 60}
  lanes: {count: 128, points: 10, length_m: 20, radius_m: 80}

loss: {error: gaussian, history: 0, auxiliary: 1}
optimizer: {schedule: step, learning_rate: 1.0e-3, stages: 5, decay: 0.3}
train: {steps: 80000, batch_size: 64, evaluate_every: 4000}  # 25 epochs of Argoverse 1.

small:
  model: {width: 48, order: expected_error, decoder: {width: 128, gaussian: false}}
  features:
    neighbours: {count: 4, radius_m: 40}
    lanes: {count: 24, points: 5, radius_m: 50}
  data: {mirror: true}
  loss: {error: distance, auxiliary: 0.1}
  optimizer: {schedule: cosine, learning_rate: 3.0e-3, weight_decay: 0.05, clip_norm: 5}
  train: {steps: 3000, batch_size: 32, evaluate_every: 500}

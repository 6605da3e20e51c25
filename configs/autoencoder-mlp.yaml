# Gollreiter (2023), "Ours" of Table 5.2. See docs/reference/papers.md for our departures.
#   mfjax train autoencoder-mlp size=small --data DATA --out RUN
#
# For the `train.pretrain` share of the steps the autoencoder learns, and the log's `auxiliary` is
# its squared error. It is then frozen, the schedule starts again, and the MLP learns. Extending a
# run lengthens only the second stage. Our own readings:
# - Displacements are all in the target's frame, and not each in that of the one before. Inputs are
#   scaled by constants, and not by the data's means.
# - Reachable lanes are centrelines drawn 3.5 m wide, within the drivable area, so that any data set
#   with a lane graph has them.
# - The channels, the activations, the decoder's layers, the normalisation of the code, the clipping
#   of the rebuilt map, the neighbours' radius and the losses' weights are our choices.

benchmark: commonroad
model:
  name: autoencoder-mlp
  autoencoder: {kind: convolutional, latent: 64}
  widths: [512, 256, 128]

features:
  history_s: 1  # The model reads the present alone. This gives a speed where the data has none.
  neighbours: {count: 20, radius_m: 27}
  reach: {side: 39, ahead_m: 27}

# The thesis takes the L1 error of the displacements, which is `velocity`.
loss: {error: l1, regression: 0, velocity: 1, reachable: 0.05, covariance: 0.1, classification: 0, history: 0}
optimizer: {schedule: constant, learning_rate: 1.0e-3}
train: {steps: 60000, pretrain: 0.25, batch_size: 128, evaluate_every: 5000}  # The MLP's 25 epochs.

small:
  model:
    autoencoder: {channels: [12, 24, 32], strides: [2, 2, 2]}
  data: {holdout: 0.05, mirror: true}
  loss: {regression: 1}
  optimizer: {schedule: cosine, learning_rate: 3.0e-3, beta2: 0.99, weight_decay: 0.01, clip_norm: 5}
  train: {steps: 24000, pretrain: 0.75, batch_size: 32, evaluate_every: 24000, checkpoint_every: 2000}

variants:  # Table 5.1.
  convolutional:
  linear: {model.autoencoder.kind: linear}

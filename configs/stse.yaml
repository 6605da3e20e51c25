# Dsouza (2021), Arch-II: Exp-5-mha-ortho of Tables 4.13 and 4.14. See docs/reference/papers.md.
#   mfjax train stse size=small --data DATA --out RUN
#
# Our own readings, which raster-lstm shares where they apply:
# - States also hold the heading, and flags for the rates that are unknown. The raster shows
#   dividers.
# - The grid gets a learnt position embedding, since a weighted sum would lose where each cell lies.
# - The logits come from the decoder's hidden layer, and with several heads each from its own
#   head's.
# - Additive attention gives one context for all the modes, as in the thesis's equations.
# - The Fourier series has the least odd number of terms above `degree`.
# - Taylor's evaluation point is learnt for each mode, and kept within the window.
# - The thesis leaves the widths, the losses' weights and the clipping norm open.

model:
  name: stse
  modes: 10
  state_width: 64
  backbone: {block: bottleneck, stem: imagenet, depths: [3, 4, 6], widths: [64, 128, 256], weights: imagenet}
  interaction: {kind: multi_head, width: 256, stride: 2, head_width: 64}
  decoder: {basis: legendre, degree: 5, width: 512}

features:
  neighbours: {count: 32, radius_m: 71, motorised_only: true}
  raster:  # 224 x 224 pixels, which the backbone turns into the thesis's 14 x 14 grid.
    ahead_m: 50
    behind_m: 50
    left_m: 50
    right_m: 50
    resolution_m: 0.44642857
    fade_motorised: false

loss: {error: squared, classification: 1.0, history: 1.0}
optimizer: {schedule: cyclic, learning_rate: 1.0e-3, floor: 0.1, weight_decay: 1.0e-4}
train: {steps: 30000, batch_size: 16, evaluate_every: 2000}  # 15 epochs of the challenge's train.

small:
  model:
    state_width: 48
    dropout: 0.1
    order: expected_error
    backbone: {block: basic, stem: patch, depths: [1, 1], widths: [24, 48], weights: null}
    interaction: {width: 64, stride: 2, head_width: 32}
    decoder: {width: 192}
  features:
    neighbours: {count: 8, radius_m: 60}
    raster: {ahead_m: 56, behind_m: 8, left_m: 32, right_m: 32, resolution_m: 1.0, oversample: 2}
  data: {mirror: true}
  loss: {error: distance, history: 0.2}
  optimizer: {schedule: cosine, learning_rate: 3.0e-3, floor: 0, weight_decay: 0.05, clip_norm: 5}
  train: {steps: 8000, batch_size: 64, evaluate_every: 2000}

variants:  # The rows of Tables 4.11 to 4.14, and four that the thesis describes but did not run.
  exp-4-basic: {model.interaction.kind: average, model.decoder.basis: direct, loss.history: 0}
  exp-4-poly: {model.interaction.kind: average, model.decoder.basis: polynomial}
  exp-4-ortho: {model.interaction.kind: average}
  exp-4-fftc: {model.interaction.kind: average, model.decoder.basis: fourier}
  exp-5-aa-ortho: {model.interaction.kind: additive}
  exp-5-mha-ortho:
  exp-5-mha-fft: {model.decoder.basis: fourier}
  vit: {model.interaction.kind: vit}
  drivable: {loss.drivable_area: 1, loss.margin_m: 0.5}
  latent: {model.interaction.kind: average, model.latent_width: 2, loss.auxiliary: 0.1}
  lane-attention:  # `drivable`, with attention over the lanes. The data must have them.
    model.lane_width: 64
    features.lanes: {count: 64, points: 10, radius_m: 60}
    loss: {drivable_area: 1, margin_m: 0.5}
    small: {model.lane_width: 32, features.lanes: {count: 24, points: 5, radius_m: 50}}

# Dsouza (2021), Arch-I: Exp-1-basic of Tables 4.5 and 4.6. See docs/reference/papers.md.
#   mfjax train raster-lstm size=small --data DATA --out RUN

model:
  name: composed
  modes: 10
  state_width: 64
  backbone: {block: bottleneck, depths: [3, 4, 6, 3], widths: [64, 128, 256, 512], weights: imagenet}
  interaction: {kind: none, width: 512}
  decoder: {basis: direct, degree: 5, width: 512}

features:  # The devkit's 500 x 500 pixels.
  raster: {ahead_m: 40, behind_m: 10, left_m: 25, right_m: 25, resolution_m: 0.1}

loss: {error: squared, history: 0}
optimizer: {schedule: cyclic, learning_rate: 1.0e-3, floor: 0.1, weight_decay: 1.0e-4}
train: {steps: 30000, batch_size: 16, evaluate_every: 2000}  # 15 epochs of the challenge's train.

small:
  model:
    state_width: 48
    dropout: 0.1
    backbone: {block: basic, stem: patch, depths: [1, 1, 1], widths: [24, 48, 64], weights: null}
    interaction: {width: 128}
    decoder: {width: 192}
  features:
    raster: {ahead_m: 56, behind_m: 8, left_m: 32, right_m: 32, resolution_m: 1.0, oversample: 2}
  data: {mirror: true}
  loss: {error: distance}
  optimizer: {schedule: cosine, learning_rate: 3.0e-3, floor: 0, weight_decay: 0.05, clip_norm: 5}
  train: {steps: 8000, batch_size: 64}

variants:  # The rows of Tables 4.1, 4.5 to 4.10, 4.15 and 4.16.
  uni-sndec: {model.modes: 1}
  exp-1-basic:
  exp-2-poly: {model.decoder.basis: polynomial, loss.history: 1, small: {loss.history: 0.2}}
  exp-3-ortho: {model.decoder.basis: legendre, loss.history: 1, small: {loss.history: 0.2}}
  exp-3-fftc: {model.decoder.basis: fourier, loss.history: 1, small: {loss.history: 0.2}}
  xavier: {model.encoder.initial_state: xavier}  # Section 3.2's initial state.
  50m-ahead:  # Section 3.1's text, which makes 600 x 500 pixels. size=small sees further already.
    features.raster.ahead_m: 50
    small: {features.raster.ahead_m: 56}
  without-lstm:
    model.encoder.kind: none
    small:  # Its only clue to speed is the target's trail, so it looks closer and further back.
      features.raster: {ahead_m: 32, behind_m: 16, left_m: 12, right_m: 12, resolution_m: 0.5}

# MHA-JAM (Messaoud et al., 2020). See docs/reference/papers.md for what is our own reading.
#   mfjax train mha-jam size=small --data DATA --out RUN
#
# Layer sizes follow a partial reimplementation. The 10 heads, the raster, the stage at which the
# backbone ends, the position embedding and the losses' weights are our choices. The query includes
# the target's cell.

extends: stse

model:
  name: composed
  encoder: {input_width: 64, input_steps: 1}
  backbone: {depths: [3, 4], widths: [64, 128]}  # A 28 x 28 grid.
  interaction: {convolutions: 0, head_width: 64}
  decoder: {kind: lstm, basis: direct, width: 128, gaussian: true}

features:
  neighbours: {radius_m: 48}
  raster: {ahead_m: 40, behind_m: 10, left_m: 25, right_m: 25, resolution_m: 0.22321429}

loss: {error: gaussian, history: 0, drivable_area: 1.0}
optimizer: {schedule: constant, learning_rate: 1.0e-4, weight_decay: 0}

small:
  model: {order: probability, encoder: {input_width: 16}, decoder: {width: 48}}
  loss: {error: gaussian, history: 0}

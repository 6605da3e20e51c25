# A stand-in for ReCoAt (Huang, Mo and Lv, 2022): its attention formula, decoder and loss are our
# own reading. See docs/reference/papers.md.
#   mfjax train recoat size=small --data DATA --out RUN
#
# The attention is class-aware's without learnt weights, and the head and loss are MTP's.

extends: class-aware

model:
  modes: 6
  encoder: {layers: 1, properties: false}
  interaction: {kind: distance}
  decoder: {kind: mlp}

small:
  model: {decoder: {width: 192}}

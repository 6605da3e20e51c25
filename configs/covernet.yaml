# CoverNet (Phan-Minh et al., 2020), with a fixed set by default. See docs/reference/papers.md.
#   mfjax train covernet size=small --data DATA --out RUN
#
# The set has a given size, and is built from your data. The likeliest 10 members are forecast,
# numbered by rank, with their probabilities scaled to sum to 1. Logits may be negative, unlike the
# devkit's. The grid of accelerations that a dynamic set is chosen from is our own.

extends: mtp

model:
  modes: 10
  decoder: {kind: classifier, anchors: {count: 415, method: cover, cover_m: 4}}

loss: {winner: anchor, regression: 0}
optimizer: {schedule: constant}

variants:  # Section 3.4. At size=small each has as many members as the fixed set.
  fixed:
  dynamic:
    model.decoder.anchors: {count: 682, dynamic: 682, cover_m: 2}
    small: {model.decoder.anchors: {count: 415, dynamic: 415}}
  hybrid:
    model.decoder.anchors: {count: 774, dynamic: 682, cover_m: 2}
    small: {model.decoder.anchors: {count: 415, dynamic: 366}}

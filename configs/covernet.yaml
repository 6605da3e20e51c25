# CoverNet (Phan-Minh et al., 2020) with a fixed trajectory set. See docs/baselines.md.
#   mfjax train covernet size=small --data DATA --out RUN

extends: mtp

model:
  modes: 10
  decoder: {kind: classifier, anchors: {count: 415, method: cover, cover_m: 4}}

loss: {winner: anchor, regression: 0}
optimizer: {schedule: constant}

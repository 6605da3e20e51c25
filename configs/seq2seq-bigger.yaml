# Zamora-Anaya and Yang, "Bigger" of section 5.1. See docs/reference/papers.md.
#   mfjax train seq2seq-bigger size=small --data DATA --out RUN

extends: seq2seq-naive
model: {encoder: [128, 128], decoder: [256, 256], head: [128]}

small:
  model: {encoder: [32, 32], decoder: [48, 48], head: [32]}

# Zamora-Anaya and Yang, "19 Bigger" of section 5.1. See docs/reference/papers.md.
#   mfjax train seq2seq-bigger-zero-fill size=small --data DATA --out RUN

extends: seq2seq-naive
model: {feed: zero_fill, embedding: 64, encoder: [256, 256], bridge: 256, decoder: [256, 512], head: [256]}

small:
  model: {encoder: [32, 32], bridge: 32, decoder: [32, 64], head: [32]}

# Zamora-Anaya and Yang, "Biggest" of section 5.1. See docs/reference/papers.md.
#   mfjax train seq2seq-biggest size=small --data DATA --out RUN

extends: seq2seq-naive
model: {encoder: [128, 128], bridge: 256, decoder: [512, 512], head: [256]}

small:
  model: {encoder: [32, 32], bridge: 48, decoder: [64, 64], head: [48]}

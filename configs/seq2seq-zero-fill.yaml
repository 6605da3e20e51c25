# Zamora-Anaya and Yang, "19 Smaller" of section 5.1. See docs/reference/papers.md.
#   mfjax train seq2seq-zero-fill size=small --data DATA --out RUN

extends: seq2seq-naive
model: {feed: zero_fill, embedding: 64, encoder: [128], decoder: [128]}

small:
  model: {encoder: [48], decoder: [48]}

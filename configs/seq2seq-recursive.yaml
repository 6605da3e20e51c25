# Zamora-Anaya and Yang, "Recursive" of section 5.1. See docs/reference/papers.md.
#   mfjax train seq2seq-recursive size=small --data DATA --out RUN

extends: seq2seq-naive
model: {feed: recursive, encoder: [64], decoder: [64]}

small:
  model: {encoder: [48], decoder: [48]}

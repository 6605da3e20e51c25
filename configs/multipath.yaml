# MultiPath (Chai et al., 2019) on MTP's network. See docs/reference/papers.md.
#   mfjax train multipath size=small --data DATA --out RUN
#
# As in the CoverNet paper, it does not have the original's cropped feature patches. The likelihood
# is a mean over the steps, and not a sum.

extends: mtp

model:
  decoder: {gaussian: true, anchors: {count: 16, method: k_means}}

loss: {error: gaussian, winner: anchor}

small:
  loss: {error: gaussian}

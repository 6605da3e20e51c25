# Dsouza (2021), Algorithm 1 and Experiment 6.
#   mfjax train maml size=small train.init_from=BASE --data DATA --out RUN
# The model, its features and its loss are those of BASE. `plan`, which has none, takes stse's.
# BASE must have a basis decoder. The residual's output starts at zero, so it starts as BASE.
#
# It departs from the thesis in four ways, of which `variant=thesis` undoes the first two:
# - The outer loss covers every number of steps, as in MAML++ (Antoniou et al.). The thesis's covers
#   the last alone, which leaves nothing to hold the unadapted model in place.
# - Step sizes are learnt, as in Meta-SGD (Li et al., 2017).
# - The residual's last layer reads changes of velocity and the spread of the modes, and weighs three
#   curves that leave from the present position. On raw positions and the basis's own terms, a few
#   steps do little but shift the whole path.
# - Updates are guarded, in training too. In a support loss, the classifier's label stays the mode
#   that won before the first step: otherwise the loss jumps, and the guard drops good updates.

extends: stse
model: {name: maml}
meta: {support: history, steps: 5, step_size: 0.3, learn_step_sizes: true}
optimizer: {schedule: cosine, learning_rate: 1.0e-3, floor: 0, weight_decay: 0, clip_norm: 5}
train: {steps: 5000, batch_size: 32, evaluate_every: 1000}  # A batch is this many tasks.

small:
  optimizer: {learning_rate: 3.0e-3, weight_decay: 0}
  train: {steps: 200, batch_size: 32, evaluate_every: 100}

variants:
  thesis: {meta.every_step: false, meta.learn_step_sizes: false}
  first-order: {meta.first_order: true}
  agent: {meta.support: agent}
  scene: {meta.support: scene}
  domain: {meta.support: domain, meta.shift: 0.1, train.batch_size: 8}

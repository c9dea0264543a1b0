# The pose network learns from the consensus of its own pairs. Its training data has no truth.
# For a network that can collapse, add --model.network regression, and then --model.teacher turned.
format_version: 1
seed_everything: 0
model:
  class_path: training.unlabelled.Unlabelled
  init_args:
    network: registration
    teacher: consensus
data:
  class_path: training.views.Views
  init_args:
    batch_size: 8
    train_size: 4800
    eval_size: 128
    test_nodes: [10]
    train_truth: false
trainer:
  default_root_dir: runs/unlabelled
  max_epochs: 1
  val_check_interval: 0.1
  gradient_clip_val: 1.0
  log_every_n_steps: 20
  num_sanity_val_steps: 0
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {monitor: val/loss, filename: best}
    # `save_last` beside `monitor` would write only when the best improves.
    - class_path: ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false}

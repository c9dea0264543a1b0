# Nearly symmetric shapes, with a distribution for each pair of views. Compare --model.through=false, and
# --model.head=rotation.
format_version: 1
seed_everything: 0
model:
  class_path: training.ambiguous.AmbiguousPoses
  init_args:
    head: distribution
    through: true
data:
  class_path: training.views.Views
  init_args:
    marks: 6
    batch_size: 8
    train_size: 2400
    eval_size: 256
    test_nodes: [10]
trainer:
  default_root_dir: runs/ambiguous
  max_epochs: 2
  gradient_clip_val: 1.0
  log_every_n_steps: 20
  num_sanity_val_steps: 0
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {monitor: val/error_deg, filename: best}
    # `save_last` beside `monitor` would write only when the best improves.
    - class_path: ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false}

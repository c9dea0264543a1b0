# Registration of point clouds, trained through the layer. --model.sync=false trains without it.
format_version: 1
seed_everything: 0
model:
  class_path: training.pose.PoseEstimator
  init_args:
    sync: true
data:
  class_path: training.views.Views
  init_args:
    batch_size: 8
    train_size: 2400
    eval_size: 256
    test_nodes: [10]
trainer:
  default_root_dir: runs/pose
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

# Edge trust, learned through the layer from a folder of graphs with truth: give --data.root and --data.test_root.
format_version: 1
seed_everything: 0
model:
  class_path: training.scans.ScanTrust
  init_args:
    lmax: 5
    train_lmax: 3
    attr_channels: 1
data:
  class_path: training.folders.Folders
  init_args:
    batch_size: 4
    train_size: 1000
    eval_size: 12
    attr_channels: 1
trainer:
  default_root_dir: runs/scans
  max_epochs: 8
  reload_dataloaders_every_n_epochs: 1
  gradient_clip_val: 1.0
  log_every_n_steps: 10
  num_sanity_val_steps: 0
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {monitor: val/error_deg, filename: best}
    # `save_last` beside `monitor` would write only when the best improves.
    - class_path: ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false}

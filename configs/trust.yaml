# A GNN learns each edge's trust through the layer, on graphs with wrong edges that agree.
format_version: 1
seed_everything: 0
model:
  class_path: training.trust.EdgeTrust
  init_args:
    lmax: 5
    train_lmax: 2
    attr_channels: 0
data:
  class_path: training.rooms.Rooms
  init_args:
    batch_size: 8
    train_size: 3200
    eval_size: 128
    test_nodes: [25, 50, 100, 200]
trainer:
  default_root_dir: runs/trust
  max_epochs: 3
  gradient_clip_val: 1.0
  log_every_n_steps: 20
  num_sanity_val_steps: 0
  callbacks:
    - class_path: ModelCheckpoint
      init_args: {monitor: val/error_deg, filename: best}
    # `save_last` beside `monitor` would write only when the best improves.
    - class_path: ModelCheckpoint
      init_args: {filename: last, enable_version_counter: false}

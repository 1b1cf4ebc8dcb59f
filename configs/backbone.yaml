# Fine-tune BIQMEDeep's last blocks with its head, on your own ratings. Give the table with --data.table FILE.
# It takes every GPU that it finds. On a CPU, add --trainer.precision 32.
seed_everything: 0
trainer:
  max_epochs: 4
  precision: bf16-mixed
  gradient_clip_val: 1.0
model:
  class_path: BackboneFineTuning
  init_args:
    output: runs/backbone.safetensors
    init: biqme-deep
    blocks: 2
data:
  class_path: RatedPixels
  init_args:
    table: ratings.csv

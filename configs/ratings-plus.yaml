# Fine-tune BIQMEPlus on your own ratings. Its scale and its faults stay as they are.
model:
  class_path: PlusFineTuning
  init_args:
    output: runs/plus-ratings.safetensors
    init: biqme-plus
    ridge: 0.01
data:
  class_path: RatedImages
  init_args:
    table: ratings.csv
    features: biqme-plus

# Fine-tune BIQMEDeep on your own ratings. Its scale and its faults stay as they are.
model:
  class_path: DeepFineTuning
  init_args:
    output: runs/deep-ratings.safetensors
    init: biqme-deep
    ridge: 1.0
data:
  class_path: RatingsAndPairs
  init_args:
    tables:
      - {path: ratings.csv, within_scenes: false}
    samples: 0

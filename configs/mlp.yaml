# The shipped MLP, distilled from the shipped kernel head. With `teacher: null` it learns the labels.
seed_everything: 0
trainer:
  max_epochs: 100
model:
  class_path: MLPRegression
  init_args:
    output: runs/biqme-mlp.safetensors
    teacher: biqme
    hidden: [96, 96]
    jitter: 0.3
data:
  class_path: SyntheticPhotos
  init_args:
    photos: photos
    features: biqme
    cache: runs/cache

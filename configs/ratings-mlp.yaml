# Fine-tune the shipped MLP on your own ratings. With `init: null` it starts from nothing.
trainer:
  max_epochs: 50
model:
  class_path: MLPRegression
  init_args:
    output: runs/ratings-mlp.safetensors
    init: biqme-mlp
    learning_rate: 0.001
data:
  class_path: RatedImages
  init_args:
    table: ratings.csv

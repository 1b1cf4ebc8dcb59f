# Fine-tune the shipped kernel head on your own ratings. With `init: null` it starts from nothing.
model:
  class_path: KernelRegression
  init_args:
    output: runs/ratings.safetensors
    init: biqme
    ridge: 0.01
    scene_discount: 0.0
data:
  class_path: RatedImages
  init_args:
    table: ratings.csv

# The shipped Li 2016 model: BIQME's samples and labels, read through Li's 42 features.
seed_everything: 0
model:
  class_path: KernelRegression
  init_args:
    output: runs/li2016.safetensors
    centres: 600
    gamma: 0.12
    ridge: 0.00001
    scene_discount: 0.8
data:
  class_path: SyntheticPhotos
  init_args:
    photos: photos
    features: li2016
    cache: runs/cache

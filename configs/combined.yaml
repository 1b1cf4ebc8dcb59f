# Both feature sets together. This model is not shipped.
seed_everything: 0
model:
  class_path: KernelRegression
  init_args:
    output: runs/combined.safetensors
    centres: 600
    gamma: 0.08
    ridge: 0.00003
    scene_discount: 0.8
data:
  class_path: SyntheticPhotos
  init_args:
    photos: photos
    features: biqme+li2016
    cache: runs/cache

# The shipped BIQME model. Give the photos with --data.photos FOLDER.
seed_everything: 0
model:
  class_path: KernelRegression
  init_args:
    output: runs/biqme.safetensors
    centres: 600
    gamma: 0.1
    ridge: 0.00015
    scene_discount: 0.8
data:
  class_path: SyntheticPhotos
  init_args:
    photos: photos
    features: biqme
    cache: runs/cache

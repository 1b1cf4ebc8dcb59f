# The shipped BIQMEPlus model. Give the photos with --data.photos FOLDER.
seed_everything: 0
trainer:
  max_epochs: 50
model:
  class_path: PlusRegression
  init_args:
    output: runs/biqme-plus.safetensors
data:
  class_path: SimulatedPhotos
  init_args:
    photos: photos
    cache: runs/cache

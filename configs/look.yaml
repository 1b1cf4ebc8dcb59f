# A score like biqme-tone for a look of your own. Give your finished photos with --data.photos FOLDER.
seed_everything: 0
trainer:
  max_epochs: 10
model:
  class_path: ToneRegression
  init_args:
    output: runs/look.safetensors
data:
  class_path: EditedPhotos
  init_args:
    photos: photos

# The shipped biqme-tone. Give the good photos with --data.photos FOLDER, and the folder that holds the rated
# sets with --data.root FOLDER. Run it twice: the second time, name the first result in --data.negatives_from.
seed_everything: 0
trainer:
  max_epochs: 50
model:
  class_path: ToneRegression
  init_args:
    output: runs/biqme-tone.safetensors
data:
  class_path: EditedPhotos
  init_args:
    photos: photos
    root: ratings
    tables:
      - {path: clive/scores.csv, at_least: 65}
      - {path: biq2021/scores.csv, at_least: 0.78}
    brightest: 0.53
    validation_share: 0.02

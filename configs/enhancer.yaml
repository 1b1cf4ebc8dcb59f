# AutoEnhance's network. Give the good photos with --data.photos FOLDER, and the folder that holds
# the rated sets and the underwater photos with --data.root FOLDER. Each of the three lists may be empty.
seed_everything: 0
trainer:
  max_epochs: 10
  gradient_clip_val: 1.0
model:
  class_path: EnhancerTraining
  init_args:
    output: runs/auto-enhance.safetensors
data:
  class_path: DamagedPhotos
  init_args:
    photos: photos
    root: ratings
    tables:
      - {path: clive/scores.csv, at_least: 62}
      - {path: biq2021/scores.csv, at_least: 0.74}
    night_tables:
      - {path: clive/scores.csv, at_least: 40}
      - {path: biq2021/scores.csv, at_least: 0.5}
    underwater: [water/input, underwater/scores.csv]

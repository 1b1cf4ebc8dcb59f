# The shipped BIQMEDeep model. Give the good photos with --data.photos FOLDER, and the folder that holds the
# rated sets with --data.root FOLDER. Any number of tables will do.
seed_everything: 0
trainer:
  max_epochs: 25
model:
  class_path: DeepRegression
  init_args:
    output: runs/biqme-deep.safetensors
data:
  class_path: RatingsAndPairs
  init_args:
    root: ratings
    tables:
      - {path: clive/scores.csv, everyday: true, scale: [0, 100]}
      - {path: biq2021/scores.csv, everyday: true}
      - {path: fusion/scores.csv}
      - {path: underwater/scores.csv}
      - {path: ccid2014/scores.csv}
      - {path: tid2013/scores.csv}
    photos: photos
    validation_share: 0
    cache: runs/cache

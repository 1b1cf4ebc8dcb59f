# Teaches AutoEnhance your style, from photos before and after your editing. Give the two folders with
# --data.before and --data.after. Use the result with AutoEnhance(model=FILE) or --model.
seed_everything: 0
trainer:
  max_epochs: 3
  gradient_clip_val: 1.0
model:
  class_path: EnhancerTraining
  init_args:
    output: runs/style.safetensors
    init: auto-enhance
    learning_rate: 0.001
data:
  class_path: DamagedPhotos
  init_args:
    before: before
    after: after

"""From image files to enhanced files. The enhancers themselves, in `enhance`, know only tensors."""

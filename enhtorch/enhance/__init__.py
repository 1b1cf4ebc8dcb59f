"""The enhancers and their stages, on tensors. `jobs/enhance` applies them to files."""

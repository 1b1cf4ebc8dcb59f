"""The work on files and datasets. The metrics and the enhancers themselves know only tensors."""

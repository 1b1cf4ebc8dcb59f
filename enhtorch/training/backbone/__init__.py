"""Fine-tuning the last blocks of BIQMEDeep's backbone with its head."""

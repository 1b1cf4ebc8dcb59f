"""What long runs share: devices, batches, worker processes and progress."""

"""Training BIQMEPlus: samples of real damage, their labels, and the fit of its head."""

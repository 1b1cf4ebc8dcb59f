"""Training the network that sets AutoEnhance's stages."""

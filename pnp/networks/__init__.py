"""The UNet, its written-out gradient, and the files that hold its weights."""

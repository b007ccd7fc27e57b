"""The `pnp` command. Nothing here imports torch until the flags have been read."""

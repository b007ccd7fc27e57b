"""Images, kernels, configs and option values, in and out. Nothing here imports torch."""

"""Convolutions for CPUs, written in C. They take float32, and autograd does not see them."""

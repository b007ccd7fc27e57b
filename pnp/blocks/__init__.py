"""Blocks of an image, their windows, and how many of them a memory budget needs."""

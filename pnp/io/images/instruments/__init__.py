"""Formats of microscopes and scanners, each read by its own library."""

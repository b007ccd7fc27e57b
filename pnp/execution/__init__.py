"""Where an image is stored, and how its solve is cut to fit the memory."""

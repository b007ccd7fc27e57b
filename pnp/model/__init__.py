"""The values that describe an image and what happened to it. They know no option and no solver."""

"""Train or fine-tune a gradient-step prior."""

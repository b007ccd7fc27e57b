"""From what a user asks for to a problem, its solution and its report."""

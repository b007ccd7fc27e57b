"""The papers' tables, memory against block count, and speed beside deepinv."""

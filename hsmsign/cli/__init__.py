"""The hsmsign command: one module for each family of commands."""

"""The user's functions: tracing them, calling black boxes, and recognising both again."""

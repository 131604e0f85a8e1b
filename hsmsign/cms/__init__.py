"""SignedData as exact bytes: read, splice, stream, and its text wrappers."""

"""Directory trees on the disk: listing one to send it, and building one that is received."""

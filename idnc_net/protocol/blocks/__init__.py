"""A file or a tree as hashed blocks, so that a pass carries only what some receiver lacks."""

"""What travels between a parent and a child, and in which form. It does no I/O."""

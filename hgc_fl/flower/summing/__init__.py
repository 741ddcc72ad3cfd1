"""When a wrapped strategy can do with a sum, and how it is then given one."""

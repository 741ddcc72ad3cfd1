"""What a parent and a child do in a round. They take messages and a clock, and do no I/O."""

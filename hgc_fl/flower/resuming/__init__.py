"""What a checkpoint holds of a Flower app: its model, and the state of its strategy."""

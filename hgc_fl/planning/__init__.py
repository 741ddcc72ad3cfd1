"""The runtime model, the schemes that are planned with it, and its fit to measurements."""
